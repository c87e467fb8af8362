// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The sets of classes. Their code points, numbers and thresholds are those of cake
//! (Høiland-Jørgensen, Täht and Morton 2018), so that a line written for it means the same.

/// A class of traffic. The usual one, which unmarked packets are in, is the same in every scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    pub(crate) const USUAL: Self = Self(0);
    pub(crate) const COUNT: usize = 8;

    /// The one that the low bits name.
    #[inline(always)]
    pub(crate) const fn of(bits: u8) -> Self {
        Self(bits % Self::COUNT as u8)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Those whose [`Class::bit`]s are set.
    #[inline]
    pub(crate) fn among(mut bits: u8) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| Self::of(bits.trailing_zeros() as u8))?;
            bits &= !lowest.bit();
            Some(lowest)
        })
    }

    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }

    /// Its place in a set of classes.
    #[inline(always)]
    pub(crate) const fn bit(self) -> u8 {
        1 << self.index()
    }
}

/// The threshold of a class that has priority however much it sends.
pub(crate) const WHOLE: u16 = 1024;

/// What a scheme says of one class.
pub(crate) struct Terms {
    /// An index into [`aqm_proto::rtt::class::NAMES`].
    pub(crate) name: u8,
    /// Up to this part of [`WHOLE`], it goes before those of a lower rank.
    pub(crate) threshold: u16,
    pub(crate) rank: u8,
    /// A bit for each DSCP that chooses it. The usual class gets the rest.
    code_points: u64,
}

const fn terms(name: u8, threshold: u16, rank: u8, code_points: u64) -> Terms {
    Terms { name, threshold, rank, code_points }
}

const fn any_of(code_points: &[u8]) -> u64 {
    match code_points {
        [first, rest @ ..] => (1 << *first) | any_of(rest),
        [] => 0,
    }
}

const BEST_EFFORT: u8 = 0;
const BULK: u8 = 1;
const VIDEO: u8 = 2;
const VOICE: u8 = 3;
const BACKGROUND: u8 = 4;
const TRANSACTIONS: u8 = 5;
const SHELL: u8 = 6;
const CONTROL: u8 = 7;

/// Lower effort (RFC 8622).
const LE: u64 = 1 << 1;
/// What RFC 1349 called "maximise throughput" and "minimise delay".
const OLD_THROUGHPUT: u64 = 1 << 2;
const OLD_DELAY: u64 = 1 << 4;
/// Voice-admit (RFC 5865) and expedited forwarding.
const TELEPHONY: u64 = any_of(&[44, 46]);
const NETWORK_CONTROL: u64 = cs(6) | cs(7);

const fn cs(class: u8) -> u64 {
    1 << (8 * class)
}

/// The three drop precedences of a class of assured forwarding.
const fn af(class: u8) -> u64 {
    any_of(&[2, 4, 6]) << (8 * class)
}

/// One of eight classes, each of which has a threshold of ⅞ of the one below.
const fn eighth(name: u8, rank: u8, code_points: u64) -> Terms {
    let threshold = WHOLE as u64 * 7u64.pow(rank as u32) / 8u64.pow(rank as u32);
    terms(name, threshold as u16, rank, code_points)
}

const fn precedence(bits: u8) -> Terms {
    eighth(CONTROL + bits, bits, 0xff << (8 * bits))
}

/// The classes of one value of the option `diffserv`, in the order of their numbers.
pub(crate) struct Scheme {
    classes: &'static [Terms],
    /// The place of the usual class among them.
    usual: u8,
}

const SCHEMES: [Scheme; 5] = [
    Scheme { usual: 0, classes: &[terms(BEST_EFFORT, WHOLE, 0, 0)] },
    Scheme {
        usual: 1,
        classes: &[
            terms(BULK, WHOLE / 16, 1, LE | cs(1)),
            terms(BEST_EFFORT, WHOLE, 0, 0),
            terms(VOICE, WHOLE / 4, 2, OLD_DELAY | TELEPHONY | NETWORK_CONTROL),
        ],
    },
    Scheme {
        usual: 1,
        classes: &[
            terms(BULK, WHOLE / 16, 1, LE | cs(1)),
            terms(BEST_EFFORT, WHOLE, 0, 0),
            terms(VIDEO, WHOLE / 2, 2, OLD_DELAY | cs(2) | af(2) | cs(3) | af(3) | af(4)),
            terms(VOICE, WHOLE / 4, 3, cs(4) | cs(5) | TELEPHONY | NETWORK_CONTROL),
        ],
    },
    Scheme {
        usual: 2,
        classes: &[
            eighth(BACKGROUND, 0, LE),
            eighth(BULK, 1, OLD_THROUGHPUT | cs(1) | af(1)),
            eighth(BEST_EFFORT, 2, 0),
            eighth(VIDEO, 3, cs(3) | af(3) | af(4)),
            eighth(TRANSACTIONS, 4, OLD_DELAY | af(2)),
            eighth(SHELL, 5, cs(2)),
            eighth(VOICE, 6, cs(4) | cs(5) | TELEPHONY),
            eighth(CONTROL, 7, NETWORK_CONTROL),
        ],
    },
    Scheme {
        usual: 0,
        classes: &[
            eighth(BEST_EFFORT, 0, 0),
            precedence(1),
            precedence(2),
            precedence(3),
            precedence(4),
            precedence(5),
            precedence(6),
            precedence(7),
        ],
    },
];

impl Scheme {
    /// That of a value of the option. 0 is the one with a single class.
    pub(crate) fn of(value: u64) -> &'static Self {
        SCHEMES.get(value as usize).unwrap_or(&SCHEMES[0])
    }

    /// Each class with its number, which starts at 1.
    pub(crate) fn classes(&self) -> impl Iterator<Item = (Class, u8, &'static Terms)> + '_ {
        let places = (0..Class::COUNT as u8).zip(self.classes);
        places.map(|(place, terms)| (Class::of(place ^ self.usual), place + 1, terms))
    }

    /// The class with this number, if there is one.
    #[inline(always)]
    pub(super) fn numbered(&self, number: u32) -> Option<Class> {
        let place = number.wrapping_sub(1);
        ((place as usize) < self.classes.len()).then_some(Class::of(place as u8 ^ self.usual))
    }

    pub(super) fn for_dscp(&self, dscp: u8) -> Class {
        let chosen = self.classes().find(|(.., terms)| (terms.code_points >> (dscp % 64)) & 1 != 0);
        chosen.map_or(Class::USUAL, |it| it.0)
    }
}
