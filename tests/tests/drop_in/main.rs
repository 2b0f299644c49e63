//! One suite, compiled against `tokio::net` and against `penstock::net`.
//!
//! Each file of `cases` ends with its lists. `anywhere!` takes the cases that need only a host with
//! loopback addresses and tokio's clock; `on_the_os!` takes those that need threads or OS options.
#![allow(clippy::duplicate_mod, reason = "compiling the same source twice is the point")]

/// Makes a module of tests, one for each case, that `$runner` runs.
macro_rules! run_with {
    ($module:ident, $runner:path, $($(#[$attribute:meta])* $case:ident),*) => {
        mod $module {$(
            #[test]
            $(#[$attribute])*
            fn $case() {
                crate::fallback::configure();
                $runner(super::$case);
            }
        )*}
    };
}

macro_rules! on_the_os {
    ($($(#[$attribute:meta])* $case:ident),* $(,)?) => {
        run_with!(os_current_thread, penstock_tests::on_current_thread, $($(#[$attribute])* $case),*);
        run_with!(os_multi_thread, penstock_tests::on_multi_thread, $($(#[$attribute])* $case),*);
    };
}

#[path = "."]
mod over_tokio {
    use tokio::net;

    macro_rules! anywhere {
        ($($(#[$attribute:meta])* $case:ident),* $(,)?) => {
            run_with!(current_thread, penstock_tests::on_current_thread, $(#[cfg_attr(not(target_os = "linux"), ignore = "the cases follow Linux's TCP")] $case),*);
            run_with!(multi_thread, penstock_tests::on_multi_thread, $(#[cfg_attr(not(target_os = "linux"), ignore = "the cases follow Linux's TCP")] $case),*);
        };
    }

    mod cases;
}

#[path = "."]
mod over_penstock {
    use penstock::net;

    macro_rules! anywhere {
        ($($(#[$attribute:meta])* $case:ident),* $(,)?) => {
            run_with!(current_thread, penstock_tests::on_current_thread, $($(#[$attribute])* $case),*);
            run_with!(multi_thread, penstock_tests::on_multi_thread, $($(#[$attribute])* $case),*);
        };
    }

    mod cases;
}

mod fallback;
mod simulated;
