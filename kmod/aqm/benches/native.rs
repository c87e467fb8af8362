// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The time of each control law and maths function on this CPU, without a kernel.

#![allow(missing_docs)]

#[path = "../tests/common/mod.rs"]
mod common;

fn main() {
    divan::main();
}

/// An enqueue and a dequeue at 1 Gbit/s, with a standing queue that the law signals against.
mod laws {
    use super::common::{data, options, table, Edge, Fifa, Green, Purple, Qdisc, TwoRegion};
    use aqm::laws::Controller;
    use aqm::Nanos;
    use aqm_proto::shared::CAPACITY;
    use aqm_proto::table::{mapped, Prefix};
    use divan::Bencher;

    const FLOWS: [u32; 2] = [100, 100_000];

    fn run<L: Controller>(bencher: Bencher<'_, '_>, flows: u32) {
        let mut payload = options(&[(&CAPACITY, 125_000_000)]);
        if let Some(values) = L::TABLE_VALUES {
            let value = 50_000.min(*values.end());
            payload.extend(table(&[Prefix { address: mapped(0), length: 104, value }]));
        }
        let mut queue = Qdisc::<L>::try_new(&payload).expect("the options are valid");
        let mut sent: u32 = 0;
        let mut offer = || {
            sent = sent.wrapping_add(1);
            let packet = data(sent % flows, (sent / flows).wrapping_mul(1448));
            queue.offer(Nanos::micros(12), 1250, &packet)
        };
        (0..200_000).for_each(|_| _ = offer());
        bencher.bench_local(offer);
    }

    macro_rules! laws {
        ($($name:ident $law:ty),*) => {
            $(#[divan::bench(args = FLOWS, sample_size = 10_000)]
            fn $name(bencher: Bencher<'_, '_>, flows: u32) {
                run::<$law>(bencher, flows);
            })*
        };
    }

    laws!(green Green, fifa Fifa, purple Purple, two_region TwoRegion, eaqm_edge Edge);
}

mod maths {
    use aqm_fixed::{Ewma, Fix, Probability};
    use divan::black_box;

    const X: Fix = Fix::ratio(12_345, 1000);
    const Y: Fix = Fix::ratio(789, 1000);

    macro_rules! functions {
        ($($name:ident $call:expr;)*) => {
            $(#[divan::bench(sample_size = 10_000)]
            fn $name() {
                let call: fn(Fix, Fix) -> _ = $call;
                black_box(call(black_box(X), black_box(Y)));
            })*
        };
    }

    functions! {
        multiply |x, y| x * y;
        divide |x, y| x / y;
        mul_div |x, y| aqm_fixed::mul_div(x.to_bits() as u64, x.to_bits() as u64, y.to_bits() as u64);
        log2 |x, _| x.log2();
        exp2 |x, _| x.exp2();
        pow |x, y| x.pow(y);
        sqrt |x, _| x.sqrt();
        cubic_root aqm_fixed::cubic_root;
        ewma |x, y| Ewma::new(y).update(x, y);
        ewma_repeat |x, y| Ewma::new(y).repeat(x, y, black_box(1000));
        probability |x, y| Probability::new(y).hits(x.to_bits() as u32);
    }
}
