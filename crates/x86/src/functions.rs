//! The parts of lowered instructions that run in Rust, as [`retake_engine::Function`]s.

use retake_engine::Function;

use crate::exec::Exec;
use crate::state::SegmentName;

macro_rules! functions {
    ($($name:ident => $function:path,)*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Name {
            $($name,)*
        }

        #[inline]
        pub(crate) fn numbered<'a>(number: u16) -> Function<Exec<'a>> {
            [$($function,)*][usize::from(number)]
        }
    };
}

functions! {
    Selector => selector,
    SwapGs => swap_gs,
    Timestamp => timestamp,
}

extern "C" fn selector(exec: &mut Exec, name: u32, _: u64) -> u64 {
    exec.system.segment(SegmentName::ALL[name as usize]).selector.into()
}

extern "C" fn swap_gs(exec: &mut Exec, _: u32, _: u64) -> u64 {
    exec.swap_gs();
    0
}

extern "C" fn timestamp(exec: &mut Exec, _: u32, engine_steps: u64) -> u64 {
    exec.timestamp_at(exec.elapsed_at(engine_steps))
}
