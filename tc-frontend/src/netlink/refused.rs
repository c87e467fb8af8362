// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel's refusals, with its own words and a remedy.

use nix::errno::Errno;
use std::fmt;

/// The kernel refused a request.
#[derive(Debug)]
pub struct Refused {
    /// The error number.
    pub errno: Errno,
    message: Option<String>,
    kind: Option<String>,
}

impl Refused {
    pub(super) fn new(errno: Errno, message: Option<String>, kind: Option<&str>) -> Self {
        Self { errno, message, kind: kind.map(Into::into) }
    }

    /// The kernel's error number, if `error` is a refusal.
    pub(crate) fn errno_of(error: &anyhow::Error) -> Option<Errno> {
        error.downcast_ref::<Self>().map(|refused| refused.errno)
    }

    pub(crate) fn is_unknown_option(error: &anyhow::Error) -> bool {
        error.downcast_ref::<Self>().is_some_and(|refused| refused.says("unknown option"))
    }

    fn says(&self, words: &str) -> bool {
        self.message.as_ref().is_some_and(|message| message.contains(words))
    }

    pub(crate) fn is_unknown_kind(&self) -> bool {
        self.errno == Errno::ENOENT && self.says("kind is unknown")
    }

    fn remedy(&self) -> Option<String> {
        let says = |words| self.says(words);
        Some(match self.errno {
            Errno::EPERM => "this needs CAP_NET_ADMIN: run it as root".into(),
            _ if self.is_unknown_kind() => {
                format!(
                    "the module is not loaded: \"modprobe {0}\" or \"insmod {0}.ko\"",
                    crate::options::module_of(self.kind.as_ref()?)
                )
            }
            Errno::EEXIST | Errno::EINVAL if says("Exclusivity") || says("NLM_F_REPLACE") => {
                "a qdisc is there already: use replace or change".into()
            }
            Errno::EINVAL if says("Invalid qdisc name") => {
                "another kind is there: use replace".into()
            }
            Errno::ENOENT if says("NLM_F_CREATE") => {
                "a qdisc that the kernel made by default cannot be changed: use replace".into()
            }
            Errno::ENOENT | Errno::EINVAL
                if says("handle of zero") || says("find") || says("not found") =>
            {
                "\"aqmtc qdisc show\" lists what is there".into()
            }
            _ => return None,
        })
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message.as_deref().unwrap_or(self.errno.desc()))?;
        self.remedy().map_or(Ok(()), |remedy| write!(f, "; {remedy}"))
    }
}

impl std::error::Error for Refused {}
