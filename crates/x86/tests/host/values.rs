//! Random values for registers and memory, which favour the edges.

use iced_x86::MemorySize;
use retake_engine::vector::float_status;
use retake_x86::state::rflags;

use crate::operands::Operands;
use crate::state::{Fpu, State};

impl Operands {
    pub fn one_in(&mut self, cases: u64) -> bool {
        self.below(cases) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// A value whose low `bytes` are often at an edge of the signed or unsigned range, or small.
    pub fn integer(&mut self, bytes: usize) -> u64 {
        let sign = 1u64 << (8 * bytes.clamp(1, 8) - 1);
        let near = self.below(5).wrapping_sub(2);
        let low = match self.below(8) {
            0 => near,
            1 => sign.wrapping_add(near),
            2 => self.below(70),
            3 => self.below(20).wrapping_neg(),
            4 | 5 => self.pattern(),
            _ => self.bits(),
        };
        let mask = sign | (sign - 1);
        low & mask | self.bits() & !mask
    }

    /// Sixteen bytes of such elements as an operand of this kind has. Some repeat those of `other`.
    pub fn vector(&mut self, kind: MemorySize, other: u128) -> u128 {
        let element = kind.element_type();
        let is_float = matches!(element, MemorySize::Float32 | MemorySize::Float64);
        let bytes = match kind.element_size() {
            bytes @ (1 | 2 | 4 | 8) if is_float || !self.one_in(4) => bytes,
            _ => self.pick(&[1, 2, 4, 8]),
        };
        let (mask, repeats) = (u128::MAX >> (128 - 8 * bytes), self.pick(&[0, 0, 2, 7]));
        let vector = (0..128).step_by(8 * bytes).fold(0, |vector, position| {
            let value = match element {
                _ if self.below(8) < repeats => (other >> position) as u64,
                MemorySize::Float32 => self.f32().0.into(),
                MemorySize::Float64 => self.f64().0,
                _ => self.integer(bytes),
            };
            vector | (u128::from(value) & mask) << position
        });
        // A shift count.
        if !is_float && self.one_in(8) { vector >> 64 << 64 | u128::from(self.below(70)) } else { vector }
    }

    pub fn mxcsr(&mut self) -> u32 {
        let sticky = if self.one_in(4) { 0 } else { 0x3f };
        self.bits() as u32 & 0xffff & !sticky | if self.one_in(5) { 0 } else { float_status::MASKS }
    }

    /// A state in which no value has a special meaning yet.
    pub fn state(&mut self, bitness: u32, operand_bytes: usize) -> State {
        let mut state = State::new(bitness);
        let registers = &mut state.registers;
        registers.general = std::array::from_fn(|_| self.integer(operand_bytes) & u64::MAX >> (64 - bitness));
        registers.xmm = std::array::from_fn(|_| u128::from(self.bits()) << 64 | u128::from(self.bits()));
        registers.rflags |= self.bits() as u32 & (rflags::ARITHMETIC | rflags::DF);
        registers.mxcsr = self.mxcsr();
        let (status, occupied) = (self.bits() as u16 & 0x7f00, self.bits() as u8);
        state.fpu = Fpu { status, occupied, stack: std::array::from_fn(|_| self.f80()), ..state.fpu };
        let seed = self.bits() | 1;
        for (index, word) in (1..).zip(state.data.chunks_exact_mut(8)) {
            word.copy_from_slice(&seed.wrapping_mul(index).to_le_bytes());
        }
        state
    }
}
