//! Tries the host's SSE arithmetic against our own. Emulated hosts claim it, but may pick another NaN or miss a flag.

use std::arch::asm;

use crate::vector::float_status::{DENORMALS_ARE_ZERO, FLUSH_TO_ZERO, MASKS, ROUNDING};
use crate::vector::{FloatOp, Format};

/// Zero, a denormal, the least normal number, just below one, the greatest, infinity, and NaNs of both kinds.
const SINGLES: [u32; 9] =
    [0, 0x8000_0003, 0x0080_0001, 0x3f7f_fffe, 0x7f7f_ffff, 0xff80_0000, 0x7fc0_0001, 0xffc0_0002, 0x7f80_0003];

/// The product and the status after it. All exceptions must be masked.
fn multiply(mut a: f32, b: f32, status: u32) -> (u32, u32) {
    let mut statuses = [status, 0];
    // SAFETY: no exception is unmasked, and the host's own status is back before any Rust runs.
    unsafe {
        asm!(
            "stmxcsr [{statuses} + 4]",
            "ldmxcsr [{statuses}]",
            "mulss {a}, {b}",
            "stmxcsr [{statuses}]",
            "ldmxcsr [{statuses} + 4]",
            statuses = in(reg) statuses.as_mut_ptr(),
            a = inout(xmm_reg) a,
            b = in(xmm_reg) b,
            options(nostack),
        );
    }
    (a.to_bits(), statuses[0])
}

pub(in crate::jit) fn host_floats_are_exact() -> bool {
    let agrees = |a: u32, b: u32, mut status: u32| {
        let on_host = multiply(f32::from_bits(a), f32::from_bits(b), status);
        let ours = FloatOp::Mul.apply(Format::Single, true, a.into(), b.into(), &mut status);
        ours.is_ok_and(|product| (product as u32, status) == on_host)
    };
    [0, DENORMALS_ARE_ZERO, FLUSH_TO_ZERO, ROUNDING]
        .into_iter()
        .all(|control| SINGLES.into_iter().all(|a| SINGLES.into_iter().all(|b| agrees(a, b, MASKS | control))))
}

#[cfg(test)]
mod tests {
    #[test]
    fn real_hardware_passes() {
        assert!(super::host_floats_are_exact());
    }
}
