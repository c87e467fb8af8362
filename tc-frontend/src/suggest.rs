// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the word that a typing error was meant to be.

/// The candidates that are near enough to `word` to have been meant, with their distances, the
/// nearest first. None says the opposite, or has another number.
fn near<T: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = T>) -> Vec<(T, usize)> {
    const LONGEST: usize = 40;
    let word: String = word.trim_start_matches('-').to_lowercase().chars().take(LONGEST).collect();
    let allowed = (word.strip_prefix("no").unwrap_or(&word).len() + 1) / 3;
    let digits = |word: &str| word.chars().filter(char::is_ascii_digit).collect::<String>();
    let measure = |candidate: T| {
        let other = candidate.as_ref();
        let distance = strsim::osa_distance(&word, other);
        let cut_short = word.len() >= 3 && other.starts_with(&word);
        let differs = word.starts_with("no") != other.starts_with("no")
            || !digits(&word).is_empty() && digits(&word) != digits(other);
        ((distance <= allowed || cut_short) && !differs).then_some((candidate, distance))
    };
    let mut near: Vec<_> = candidates.into_iter().filter_map(measure).collect();
    near.sort_by_key(|(_, distance)| *distance);
    near
}

/// The first of those.
pub(crate) fn nearest<T: AsRef<str>>(
    word: &str,
    candidates: impl IntoIterator<Item = T>,
) -> Option<(T, usize)> {
    near(word, candidates).into_iter().next()
}

/// A question to put after a sentence, or nothing. It names all that are equally near.
pub fn hint<T: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = T>) -> String {
    let near = near(word, candidates);
    let mut best: Vec<&str> =
        near.iter().filter(|it| it.1 == near[0].1).map(|it| it.0.as_ref()).collect();
    best.dedup();
    if best.is_empty() {
        String::new()
    } else {
        format!(" Did you mean {}?", best.join(" or "))
    }
}
