//! A quick sample of the sweep. `examples/sweep.rs` runs it in full, and replays a case.

use penstock_proto::Config;

use crate::case::Case;
use crate::comparison::{Ratios, compare};

#[test]
fn few_random_cases_are_worse_than_cubic_and_many_are_better() {
    let all = compare(0..80, &Config::new(), 0);
    let worse: Vec<&Ratios> = all.iter().filter(|case| case.is_worse()).collect();
    for case in &worse {
        let drawn = Case::draw(case.seed);
        println!("{case:.2?}, {:.2} dropped: {drawn}", drawn.run(&Config::new(), 0).dropped);
    }
    assert_in!(worse.len(), ..=5);
    assert!(all.iter().all(|case| case.highest() < 3.0));
    assert_in!(all.iter().filter(|case| case.is_better()).count(), 22..);
}
