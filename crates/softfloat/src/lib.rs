//! IEEE 754 arithmetic in 32, 64 and 80 bits, computed in integers so that the host's floating-point unit never shows.
//!
//! [`F32`] and [`F64`] match SSE and [`F80`] matches the x87, bit for bit and flag for flag. The operations that
//! all three share are the methods of [`Float`]; each takes an [`Env`], which holds the modes and collects the flags.
//!
//! ```
//! use retake_softfloat::{Env, F32, Flags, Float};
//!
//! let mut env = Env::default();
//! let third = F32::from_i64(1, &mut env).div(F32::from_i64(3, &mut env), &mut env);
//! assert_eq!((third, env.flags), (F32(0x3eaa_aaab), Flags::INEXACT));
//! ```

mod arithmetic;
mod convert;
mod env;
mod extended;
mod float;
mod format;
mod fused;
mod nan;
mod round;
mod transcendental;
mod wide;

pub use env::{Env, Flags, NanRule, Precision, Rounding, Tininess};
pub use extended::{Constant, Remainder};
pub use float::Float;
pub use format::{Class, F16, F32, F64, F80};
pub use fused::fused_mul_add;
