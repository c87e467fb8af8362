// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an engine does differently in a pool.

use super::{Engine, Packets, Regulator};
use crate::classify::Class;
use crate::laws::Controller;
use crate::pool::Commons;
use aqm_fixed::Fix;
use core::borrow::BorrowMut;

impl<C: Controller, Q: Packets, R: BorrowMut<Regulator<C>>> Engine<C, Q, R> {
    /// Joins a pool, or leaves it if the classes have no commons.
    pub(crate) fn join(&mut self, commons: impl Fn(Class) -> Option<Commons>) {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        it.is_pooled = commons(Class::USUAL).is_some();
        Class::all().for_each(|class| it.law.join(class, commons(class)));
        self.lanes.set_pooled(it.is_pooled);
    }

    /// Gives a class a part of the link.
    pub(crate) fn set_share(&mut self, class: Class, share: Fix) {
        self.lanes.set_share(class, share);
        self.follow_share(class);
    }

    /// Gives the classes their parts again, after the whole link has been derived anew.
    pub(super) fn restore_shares(&mut self) {
        for class in Class::all() {
            if self.regulator().is_pooled && self.lanes.share(class).is_some() {
                self.follow_share(class);
            }
        }
    }

    #[inline(never)]
    fn follow_share(&mut self, class: Class) {
        let Regulator { law, settings, link, .. } = self.regulator.borrow_mut();
        let part = self.lanes.link(class, link);
        self.lanes.follow_part(class, &part);
        law.share(class, settings, &part);
    }
}
