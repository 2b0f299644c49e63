//! A macro that several suites use.

/// Asserts that a measurement is in a range, and says what it was if not.
macro_rules! assert_in {
    ($value:expr, $range:expr $(, $($context:tt)+)?) => {{
        let (value, range) = ($value, $range);
        let context = String::new() $(+ &format!($($context)+))?;
        assert!(range.contains(&value), "{} is {value:?}, not {range:?} {context}", stringify!($value));
    }};
}
