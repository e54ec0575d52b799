//! Other crates' decoders, some of which panic on a damaged file.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook, take_hook};
use std::sync::Once;

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// What a decoder gives, or else its error or its panic in words. The program's own hook
/// hears of every other panic, as before.
pub fn guarded<T, E: Display>(decode: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let own = take_hook();
        set_hook(Box::new(move |panic| {
            if !IS_GUARDED.get() {
                own(panic);
            }
        }));
    });
    let before = IS_GUARDED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(decode));
    IS_GUARDED.set(before);
    match outcome {
        Ok(decoded) => decoded.map_err(|cause| cause.to_string()),
        Err(_) => Err("it is damaged".into()),
    }
}
