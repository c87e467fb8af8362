// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The placeholders in a qdisc's words.

use super::quantity::{Rate, Time};
use anyhow::{anyhow, bail, Context, Result};
use aqmtc::options;

/// Where a guest keeps the RTT tables: the true one, and one that is off by a factor of 0.5 to 2.
pub const RTT_TABLES: [(&str, &str); 2] =
    [("rtts", "/run/rtts"), ("wrong-rtts", "/run/wrong-rtts")];

/// The kernel's own qdiscs that can stand at a bottleneck.
const PEERS: &str = "bfifo cake cake_mq cbs choke codel drr dualpi2 etf ets fq fq_codel fq_pie gred hfsc hhf \
    htb multiq netem pfifo pfifo_fast pfifo_head_drop pie plug prio qfq red sfb sfq skbprio taprio tbf";

fn placeholder(name: &str, rate: Rate, mtu: usize) -> Result<String> {
    let bytes_in = |time: &str| {
        let time = Time::try_from(time.to_owned()).map_err(|error| anyhow!(error))?;
        anyhow::Ok((rate.0 as f64 * time.get().as_secs_f64()) as usize)
    };
    let frame = mtu + 14;
    Ok(match name.split_once(':') {
        None if name == "rate" => rate.into(),
        Some(("bytes", time)) => bytes_in(time)?.max(frame).to_string(),
        Some(("packets", time)) => (bytes_in(time)? / frame).max(1).to_string(),
        _ => RTT_TABLES
            .iter()
            .find(|table| table.0 == name)
            .with_context(|| format!("{{{name}}} is not defined"))?
            .1
            .into(),
    })
}

/// The words of `spec` for a link of `rate`. Those of our own kinds are checked.
pub fn expand(spec: &str, rate: Rate, mtu: usize) -> Result<Vec<String>> {
    let expand_word =
        |word: &str| match word.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
            Some(name) => placeholder(name, rate, mtu),
            None => Ok(word.to_owned()),
        };
    let words: Vec<String> = spec.split_whitespace().map(expand_word).collect::<Result<_>>()?;
    let Some((name, rest)) = words.split_first() else { bail!("the qdisc is empty") };
    if let Some(kind) = options::kind_named(name) {
        options::parse(kind, rest)?;
    } else if PEERS.split(' ').all(|peer| peer != name) {
        let kinds = aqm_proto::all_kinds().map(|kind| kind.name).chain(PEERS.split(' '));
        bail!("there is no qdisc {name:?}.{}", aqmtc::suggest::hint(name, kinds));
    }
    Ok(words)
}

/// Whether the qdisc shapes by itself. Any other goes under an htb class.
pub fn shapes(words: &[String]) -> bool {
    (words[0].starts_with("cake") || options::kind_named(&words[0]).is_some())
        && words.iter().any(|word| word == "bandwidth")
}
