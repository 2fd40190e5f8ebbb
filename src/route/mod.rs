//! What a request says about where it should go. No I/O.

mod key;
mod naming;

pub use key::{hash_key, new_cookie};
pub use naming::{Naming, without_first_segment};
