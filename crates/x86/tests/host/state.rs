//! What a user-mode instruction can see and change, and the address space that host and emulator both give it.

use std::fmt::Write;

use retake_softfloat::F80;
use retake_x86::state::Registers;

pub const PAGE: usize = 4096;
/// A page of INT3, so that a run ends wherever in it the instruction goes on.
pub const CODE_PAGE: u64 = 0x1000_0000;
pub const START: u64 = CODE_PAGE + 0x800;
/// Two writable pages, with nothing mapped on either side.
pub const DATA: u64 = CODE_PAGE + 0x2000;
pub const DATA_BYTES: usize = 2 * PAGE;
pub const INT3: u8 = 0xcc;

/// Linux's selectors.
pub mod selector {
    pub const KERNEL_CODE: u16 = 0x10;
    pub const CODE_32: u16 = 0x23;
    pub const DATA: u16 = 0x2b;
    pub const CODE_64: u16 = 0x33;
}

pub mod vector {
    pub const BREAKPOINT: u8 = 3;
    pub const OVERFLOW: u8 = 4;
    pub const INVALID_OPCODE: u8 = 6;
    pub const DEVICE_NOT_AVAILABLE: u8 = 7;
    pub const PAGE_FAULT: u8 = 14;
}

/// The bytes from [`START`] on, enough to cover any earlier instruction.
pub fn padded(instruction: &[u8]) -> [u8; 16] {
    std::array::from_fn(|index| instruction.get(index).copied().unwrap_or(INT3))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fpu {
    pub control: u16,
    pub status: u16,
    /// One bit for each physical register that is not empty.
    pub occupied: u8,
    /// From ST(0) on.
    pub stack: [F80; 8],
}

#[derive(Clone, PartialEq, Eq)]
pub struct State {
    pub registers: Registers,
    /// ES, CS, SS, DS, FS and GS. At the start only CS may vary.
    pub selectors: [u16; 6],
    pub fpu: Fpu,
    pub data: Vec<u8>,
}

/// The exception that ended a run, which is a breakpoint if the instruction completed, and the state that it found.
#[derive(Clone, PartialEq, Eq)]
pub struct Outcome {
    pub vector: u8,
    pub error_code: u64,
    /// Of a page fault, and otherwise zero.
    pub fault_address: u64,
    pub state: State,
}

impl State {
    pub fn new(bitness: u32) -> State {
        let code = if bitness == 64 { selector::CODE_64 } else { selector::CODE_32 };
        State {
            registers: Registers { rip: START, rflags: 0x202, mxcsr: 0x1f80, ..Registers::default() },
            selectors: [selector::DATA, code, selector::DATA, selector::DATA, 0, 0],
            fpu: Fpu { control: 0x37f, ..Fpu::default() },
            data: vec![0; DATA_BYTES],
        }
    }

    /// As much of a range of addresses as lies in the data pages.
    pub fn memory(&mut self, address: u64, length: usize) -> &mut [u8] {
        let start = (address.wrapping_sub(DATA) as usize).min(DATA_BYTES);
        &mut self.data[start..(start + length).min(DATA_BYTES)]
    }

    pub fn store(&mut self, address: u64, bytes: &[u8]) {
        let memory = self.memory(address, bytes.len());
        memory.copy_from_slice(&bytes[..memory.len()]);
    }

    fn fields(&self) -> Vec<(String, String)> {
        let (registers, fpu) = (&self.registers, &self.fpu);
        let mut fields = vec![
            ("rip".into(), format!("{:x}", registers.rip)),
            ("rflags".into(), format!("{:x}", registers.rflags)),
            ("mxcsr".into(), format!("{:x}", registers.mxcsr)),
            ("selectors".into(), format!("{:x?}", self.selectors)),
            ("x87 control, status, tags".into(), format!("{:x?}", (fpu.control, fpu.status, fpu.occupied))),
        ];
        let mut add = |name: &str, values: &mut dyn Iterator<Item = u128>| {
            fields.extend(values.enumerate().map(|(index, value)| (format!("{name}{index}"), format!("{value:x}"))));
        };
        add("r", &mut registers.general.into_iter().map(u128::from));
        add("xmm", &mut registers.xmm.into_iter());
        add("st", &mut fpu.stack.iter().map(|st| u128::from(st.sign_exponent) << 64 | u128::from(st.significand)));
        let rows = (DATA..).step_by(16).zip(self.data.chunks(16));
        fields.extend(rows.map(|(address, row)| (format!("[{address:x}]"), format!("{row:02x?}"))));
        fields
    }

    /// A line for each field in which two outcomes of this state differ.
    pub fn differences(&self, (a_name, a): (&str, &Outcome), (b_name, b): (&str, &Outcome)) -> String {
        let exception = |outcome: &Outcome| (outcome.vector, outcome.error_code, outcome.fault_address);
        let mut text = format!("  exception: {a_name} {:x?}, {b_name} {:x?}", exception(a), exception(b));
        for (((name, before), (_, a)), (_, b)) in self.fields().into_iter().zip(a.state.fields()).zip(b.state.fields())
        {
            if a != b {
                write!(text, "\n  {name}: was {before}, {a_name} {a}, {b_name} {b}").unwrap();
            }
        }
        text
    }
}
