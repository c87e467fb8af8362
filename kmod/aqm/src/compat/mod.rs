// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The interface of earlier releases, as wrappers around the engine. No module of ours uses it.

mod change;
mod discipline;
mod law;
mod released;
mod scheduler;
mod standalone;

pub use change::Change;
pub use discipline::Discipline;
pub use law::{Arrival, Booking, Law, Origin, Place};
pub use released::Released;
pub use scheduler::{Line, Offer, Scheduler, Vacancy};
pub use standalone::{FlowTable, Standalone};

macro_rules! released_laws {
    ($($module:ident $law:ident $($also:path)?;)*) => {$(
        #[doc = concat!("[`laws::", stringify!($law), "`](crate::laws::", stringify!($law), ") as a [`Law`].")]
        pub mod $module {
            $(pub use $also;)?
            /// The law.
            pub type $law<H> = super::Standalone<crate::laws::$law<H>>;
        }
    )*};
}

released_laws! {
    eaqm Edge crate::laws::eaqm::Aggregate;
    fifa Fifa;
    green Green;
    purple Purple;
    two_region TwoRegion;
}
