//! Integer instructions that are too rare or too involved for micro-ops.

mod arithmetic;
mod decimal;
mod exchange;
mod misc;
mod stack;
pub(crate) mod string;

use iced_x86::{Instruction, Mnemonic, OpKind};
use retake_engine::Flags;

use crate::exec::{Exec, Routine};
use crate::fault::Result;

pub(crate) fn routine(instruction: &Instruction) -> Option<Routine> {
    use Mnemonic::*;
    if instruction.is_string_instruction() {
        return Some(string::routine(instruction));
    }
    Some(match instruction.mnemonic() {
        Mul | Imul => arithmetic::narrow_multiply,
        Div | Idiv => arithmetic::narrow_divide,
        Rcl | Rcr => arithmetic::rotate_through_carry,
        Shld | Shrd => arithmetic::double_shift,
        Popcnt => arithmetic::population_count,
        Crc32 => arithmetic::crc32,
        Daa | Das => decimal::adjust_packed,
        Aaa | Aas => decimal::adjust_unpacked,
        Aam => decimal::adjust_after_multiply,
        Aad => decimal::adjust_before_divide,
        Xadd => exchange::exchange_and_add,
        Cmpxchg => exchange::compare_and_exchange,
        Cmpxchg8b | Cmpxchg16b => exchange::compare_and_exchange_pair,
        Pop if instruction.op0_kind() == OpKind::Memory => stack::pop_memory,
        Pusha | Pushad => stack::push_all,
        Popa | Popad => stack::pop_all,
        Enter => stack::enter,
        Loop | Loope | Loopne | Jcxz | Jecxz | Jrcxz => misc::branch_on_count,
        Xlatb => misc::translate,
        Bound => misc::check_bounds,
        Lahf => misc::load_flags,
        Sahf => misc::store_flags,
        Salc => misc::spread_carry,
        Clc => |exec, _| change_carry(exec, |_| false),
        Stc => |exec, _| change_carry(exec, |_| true),
        Cmc => |exec, _| change_carry(exec, |carry| !carry),
        _ => return None,
    })
}

fn change_carry(exec: &mut Exec, change: fn(bool) -> bool) -> Result {
    let flags = exec.flags();
    exec.set_flags(flags.with(Flags::CARRY, change(flags.contains(Flags::CARRY))));
    Ok(())
}
