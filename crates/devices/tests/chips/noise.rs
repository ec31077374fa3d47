//! A guest that writes anything anywhere.

use retake_devices::Device;
use retake_devices::Time;

use crate::bench::Bench;

pub struct Noise(pub u64);

impl Noise {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 32) % limit
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Often a small number, an address in RAM or a descriptor's flags, so that the chip gets somewhere.
    pub fn word(&mut self) -> u32 {
        let any = self.below(1 << 32) as u32;
        any & self.pick(&[0, 0, 0x7, 0xff, 0xf80, 0xfff0, 0xff00_07ff, 0xffff_00ff, !0])
            | self.pick(&[0, 0, 0, 0, 0, !0])
    }

    /// One access to one of `registers`, each a BAR and an offset, and then a little time.
    pub fn poke<D: Device>(&mut self, bench: &mut Bench<D>, registers: &[(u8, u64)]) {
        let ((bar, offset), size) = (self.pick(registers), self.pick(&[1, 2, 4, 4, 4, 8]));
        let (word, high) = (self.word(), self.word());
        match self.below(8) {
            0 => drop(bench.get(bar, offset, size)),
            _ => {
                bench.set(bar, offset, size, (u64::from(high) << 32 | u64::from(word)) & retake_devices::all_ones(size))
            }
        }
        for _ in 0..4 {
            bench.store(4 * self.below(bench.wires.ram.len() as u64 / 4), &[self.word()]);
        }
        bench.pass(Time::from_micros(self.pick(&[0, 1, 20, 300])));
    }
}
