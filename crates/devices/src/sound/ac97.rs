//! The AC'97 controller of Intel's 82801AA: three bus masters, for PCM in, PCM out and the microphone. They move
//! samples at the codec's rates in virtual time, and never miss one.

use serde::{Deserialize, Serialize};

use super::codec::{self, Codec};
use super::microphone::Microphone;
use super::{SAMPLE_BYTES, from_bytes};
use crate::pci::{Bar, Identity};
use crate::{Address, Context, Device, Frequency, Output, Time, little_endian};

const MIXER_BAR: u8 = 0;

/// The bus masters, each with 16 bytes of registers.
const PCM_IN: usize = 0;
const PCM_OUT: usize = 1;
const MIC_IN: usize = 2;
const RATE_REGISTERS: [u8; 3] = [codec::ADC_RATE, codec::DAC_RATE, codec::MIC_RATE];

const BDBAR: usize = 0x0;
const CIV: usize = 0x4;
const LVI: usize = 0x5;
const SR: usize = 0x6;
const PICB: usize = 0x8;
const PIV: usize = 0xa;
const CR: usize = 0xb;
const GLOB_CNT: usize = 0x2c;
const GLOB_STA: usize = 0x30;
const CAS: usize = 0x34;
const REGISTER_BYTES: usize = 64;

const SR_DCH: u8 = 1 << 0;
const SR_CELV: u8 = 1 << 1;
const SR_LVBCI: u8 = 1 << 2;
const SR_BCIS: u8 = 1 << 3;
const CR_RPBM: u8 = 1 << 0;
const CR_RR: u8 = 1 << 1;
const CR_LVBIE: u8 = 1 << 2;
const CR_FEIE: u8 = 1 << 3;
const CR_IOCE: u8 = 1 << 4;
const GLOB_CNT_COLD_RESET_OFF: u8 = 1 << 1;
const GLOB_CNT_WRITABLE: u8 = 0x3b;
const GLOB_STA_PIINT_SHIFT: usize = 5;
const GLOB_STA_CODEC_READY: u64 = 1 << 8;

const DESCRIPTORS: u8 = 32;
const DESCRIPTOR_IOC: u64 = 1 << 63;
/// The host gets its sound at least this many times a second.
const UPDATES: u32 = 50;

#[derive(Default, Serialize, Deserialize)]
struct BusMaster {
    list: u32,
    current: u8,
    last_valid: u8,
    /// The causes of interrupts in the status register.
    causes: u8,
    control: u8,
    buffer: Option<Buffer>,
    /// It has finished the last valid buffer.
    starved: bool,
    /// When it began to run at the present rate, and the samples that have fallen due since.
    clock: (Time, u64),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Buffer {
    address: u32,
    /// 16-bit words.
    left: u16,
    interrupts: bool,
}

impl BusMaster {
    fn is_running(&self) -> bool {
        self.control & CR_RPBM != 0 && !self.starved
    }

    fn interrupts(&self) -> bool {
        self.causes & SR_LVBCI != 0 && self.control & CR_LVBIE != 0
            || self.causes & SR_BCIS != 0 && self.control & CR_IOCE != 0
    }

    fn words_left(&self) -> u16 {
        self.buffer.map_or(0, |buffer| buffer.left)
    }

    fn show(&self, registers: &mut [u8]) {
        little_endian::set(&mut registers[BDBAR..], 4, self.list.into());
        little_endian::set(&mut registers[PICB..], 2, self.words_left().into());
        registers[CIV] = self.current;
        registers[LVI] = self.last_valid;
        registers[SR] =
            self.causes | if self.is_running() { 0 } else { SR_DCH } | if self.starved { SR_CELV } else { 0 };
        registers[PIV] = self.current.wrapping_add(self.buffer.is_some().into()) % DESCRIPTORS;
        registers[CR] = self.control;
    }

    fn write(&mut self, register: usize, byte: u8) {
        match register {
            _ if register < CIV => {
                self.list = (self.list & !(0xff << (8 * register)) | u32::from(byte) << (8 * register)) & !7
            }
            LVI => self.last_valid = byte % DESCRIPTORS,
            SR => self.causes &= !byte,
            CR if byte & CR_RR != 0 => {
                *self = BusMaster { control: byte & (CR_LVBIE | CR_FEIE | CR_IOCE), ..BusMaster::default() };
            }
            CR => self.control = byte & (CR_RPBM | CR_LVBIE | CR_FEIE | CR_IOCE),
            _ => {}
        }
    }

    /// Moves on to a buffer that is not finished, as far as the driver has provided one.
    fn fetch(&mut self, context: &mut dyn Context) {
        while self.control & CR_RPBM != 0 && self.words_left() == 0 {
            if let Some(finished) = self.buffer {
                let is_last = self.current % DESCRIPTORS == self.last_valid % DESCRIPTORS;
                if !self.starved {
                    self.causes |= if finished.interrupts { SR_BCIS } else { 0 } | if is_last { SR_LVBCI } else { 0 };
                }
                self.starved = is_last;
                if is_last {
                    return;
                }
                self.current = self.current.wrapping_add(1) % DESCRIPTORS;
            }
            let mut bytes = [0; 8];
            context.dma_read(u64::from(self.list) + 8 * u64::from(self.current), &mut bytes);
            let raw = u64::from_le_bytes(bytes);
            let interrupts = raw & DESCRIPTOR_IOC != 0;
            self.buffer = Some(Buffer { address: raw as u32 & !1, left: (raw >> 32) as u16, interrupts });
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Ac97 {
    masters: [BusMaster; 3],
    global_control: u8,
    /// The semaphore for access to the codec.
    codec_claimed: bool,
    codec: Codec,
    microphone: Microphone,
}

fn words_per_sample(master: usize) -> u16 {
    if master == MIC_IN { 1 } else { 2 }
}

impl Ac97 {
    /// How many samples the microphone can take now.
    pub fn microphone_room(&self) -> usize {
        self.microphone.room()
    }

    pub fn hear(&mut self, context: &mut dyn Context, rate: u32, samples: &[u8]) {
        self.on_timer(context);
        self.microphone.add(rate, samples);
    }

    fn rates(&self) -> [u32; 3] {
        RATE_REGISTERS.map(|register| self.codec.rate(register))
    }

    /// Moves the samples that have fallen due. It ends at the last valid buffer, if not before.
    fn catch_up(&mut self, context: &mut dyn Context) {
        for (index, rate) in self.rates().into_iter().enumerate() {
            let clock = &mut self.masters[index].clock;
            let total = Frequency::hertz(rate.into()).ticks(context.now() - clock.0);
            let mut due = total.saturating_sub(clock.1);
            if self.masters[index].is_running() {
                self.masters[index].clock.1 = total;
                self.masters[index].fetch(context);
            }
            while let Some(buffer) = self.masters[index].buffer.filter(|_| due > 0 && self.masters[index].is_running())
            {
                let count = due.min(buffer.left.div_ceil(words_per_sample(index)).into());
                let words = (count * u64::from(words_per_sample(index))).min(buffer.left.into()) as u16;
                self.transfer(context, index, buffer.address.into(), count as usize, words.into());
                let address = buffer.address.wrapping_add(2 * u32::from(words));
                self.masters[index].buffer = Some(Buffer { address, left: buffer.left - words, ..buffer });
                self.masters[index].fetch(context);
                due -= count;
            }
        }
    }

    /// A buffer of an odd length ends with half a sample, so `words` may be short of `count` samples.
    fn transfer(&mut self, context: &mut dyn Context, master: usize, address: u64, count: usize, words: usize) {
        let rate = self.codec.rate(RATE_REGISTERS[master]);
        if master == PCM_OUT {
            let mut raw = vec![[0; SAMPLE_BYTES]; count];
            context.dma_read(address, &mut raw.as_flattened_mut()[..2 * words]);
            let mut samples: Vec<_> = raw.into_iter().map(from_bytes).collect();
            self.codec.attenuate(&mut samples);
            return context.output(Output::Sound { rate, samples });
        }
        // There is one stream of sound, and PCM in comes first.
        let hears = master == PCM_IN || !self.masters[PCM_IN].is_running();
        let mut samples = if hears { self.microphone.record(rate, count) } else { vec![[0; 2]; count] };
        if self.codec.is_muted(if master == PCM_IN { codec::RECORD_GAIN } else { codec::RECORD_GAIN_MIC }) {
            samples.fill([0; 2]);
        }
        let bytes: Vec<u8> = match master {
            PCM_IN => samples.as_flattened().iter().flat_map(|side| side.to_le_bytes()).collect(),
            _ => samples.iter().flat_map(|&[left, right]| left.midpoint(right).to_le_bytes()).collect(),
        };
        context.dma_write(address, &bytes[..2 * words]);
    }

    fn write_byte(&mut self, offset: usize, byte: u8) {
        match offset {
            ..GLOB_CNT => self.masters[offset / 16].write(offset % 16, byte),
            GLOB_CNT => {
                if self.global_control & !byte & GLOB_CNT_COLD_RESET_OFF != 0 {
                    self.codec = Codec::default();
                }
                self.global_control = byte & GLOB_CNT_WRITABLE;
            }
            _ => {}
        }
    }

    fn update_interrupt(&self, context: &mut dyn Context) {
        context.set_pci_irq(self.masters.iter().any(BusMaster::interrupts));
    }
}

impl Device for Ac97 {
    fn pci(&self) -> Option<Identity> {
        let mut identity = Identity { revision: 1, interrupt_pin: 1, ..Identity::new(0x8086, 0x2415, 0x04_01_00) };
        identity.bars[..2].copy_from_slice(&[Bar::Ports(256), Bar::Ports(REGISTER_BYTES as u32)]);
        Some(identity)
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = Ac97 { microphone: std::mem::take(&mut self.microphone), ..Ac97::default() };
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        let Address::Bar { index, offset } = address else { return 0 };
        if index == MIXER_BAR {
            self.codec_claimed = false;
            return u64::from(self.codec.read(offset as u8 & !1)) >> (8 * (offset % 2));
        }
        self.on_timer(context);
        let (mut registers, mut status) = ([0; REGISTER_BYTES], GLOB_STA_CODEC_READY);
        for (number, master) in self.masters.iter().enumerate() {
            master.show(&mut registers[16 * number..]);
            status |= u64::from(master.interrupts()) << (GLOB_STA_PIINT_SHIFT + number);
        }
        little_endian::set(&mut registers[GLOB_STA..], 4, status);
        registers[GLOB_CNT] = self.global_control;
        registers[CAS] = self.codec_claimed.into();
        self.codec_claimed |= offset as usize == CAS;
        little_endian::get(&registers[offset as usize % REGISTER_BYTES..], size)
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        let Address::Bar { index, offset } = address else { return };
        self.catch_up(context);
        let paces = |card: &Ac97| {
            let rates = card.rates();
            [PCM_IN, PCM_OUT, MIC_IN].map(|master| (card.masters[master].is_running(), rates[master]))
        };
        let before = paces(self);
        if index == MIXER_BAR {
            self.codec_claimed = false;
            self.codec.write(offset as u8, value as u16);
        } else {
            let bytes = (offset as usize..).zip(value.to_le_bytes()).take(size.into());
            bytes.for_each(|(offset, byte)| self.write_byte(offset, byte));
            self.masters.iter_mut().for_each(|master| master.fetch(context));
        }
        for (master, pace) in paces(self).into_iter().enumerate() {
            if pace != before[master] {
                self.masters[master].clock = (context.now(), 0);
            }
        }
        self.update_interrupt(context);
    }

    fn deadline(&self) -> Time {
        let next = |(index, (master, rate)): (usize, (&BusMaster, u32))| {
            let samples = u32::from(master.words_left().div_ceil(words_per_sample(index))).clamp(1, rate / UPDATES);
            let span = Frequency::hertz(rate.into()).span(master.clock.1.saturating_add(samples.into()));
            if master.is_running() { master.clock.0 + span } else { Time::NEVER }
        };
        self.masters.iter().zip(self.rates()).enumerate().map(next).fold(Time::NEVER, Time::min)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.catch_up(context);
        self.update_interrupt(context);
    }

    fn check(&self, _: &Ac97) -> Result<(), String> {
        self.microphone.check()
    }
}
