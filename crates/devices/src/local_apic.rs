//! One processor's local APIC in xAPIC mode, with the TSC-deadline timer. There is no x2APIC mode and no SMI.

use serde::{Deserialize, Serialize};

use crate::{Frequency, Time};

pub const DEFAULT_BASE: u64 = 0xfee0_0000;
pub const SPURIOUS_VECTOR: u64 = 0xf0;
pub const LVT_LINT0: u64 = 0x350;
pub const LVT_LINT1: u64 = 0x360;
pub const SOFTWARE_ENABLE: u32 = 1 << 8;

const ID: u64 = 0x20;
const VERSION: u64 = 0x30;
const TPR: u64 = 0x80;
const PPR: u64 = 0xa0;
const EOI: u64 = 0xb0;
const LDR: u64 = 0xd0;
const DFR: u64 = 0xe0;
const ISR: u64 = 0x100;
const TMR: u64 = 0x180;
const IRR: u64 = 0x200;
const ESR: u64 = 0x280;
const ICR_LOW: u64 = 0x300;
const ICR_HIGH: u64 = 0x310;
const LVT_TIMER: u64 = 0x320;
const LVT_ERROR: u64 = 0x370;
const INITIAL_COUNT: u64 = 0x380;
const CURRENT_COUNT: u64 = 0x390;
const DIVIDE_CONFIGURATION: u64 = 0x3e0;

/// Version 0x14, with six LVT entries.
const VERSION_VALUE: u32 = 0x0005_0014;
const BASE_BSP: u64 = 1 << 8;
const BASE_ENABLE: u64 = 1 << 11;
const BASE_ADDRESS: u64 = 0xf_ffff_f000;
const LOGICAL: u32 = 1 << 11;
const ASSERT: u32 = 1 << 14;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;
const TIMER_MODE: u32 = 3 << 17;
const TIMER_PERIODIC: u32 = 1 << 17;
const TIMER_TSC_DEADLINE: u32 = 2 << 17;
/// Timer, thermal sensor, performance counters, LINT0, LINT1 and error.
const LVT_WRITABLE: [u32; 6] = [0x7_00ff, 0x1_07ff, 0x1_07ff, 0x1_a7ff, 0x1_a7ff, 0x1_00ff];
const ICR_WRITABLE: u32 = 0x000c_cfff;
const SEND_ILLEGAL_VECTOR: u8 = 1 << 5;
const RECEIVE_ILLEGAL_VECTOR: u8 = 1 << 6;
const FIRST_LEGAL_VECTOR: u8 = 16;
const BROADCAST: u8 = 0xff;
const FLAT_MODEL: u8 = 0xf;
const BUS_CLOCK: Frequency = Frequency::hertz(1_000_000_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed = 0,
    LowestPriority = 1,
    Smi = 2,
    Reserved = 3,
    Nmi = 4,
    Init = 5,
    StartUp = 6,
    ExtInt = 7,
}

impl Delivery {
    /// From an LVT entry, a redirection entry or the ICR.
    fn of(entry: u32) -> Delivery {
        use Delivery::*;
        [Fixed, LowestPriority, Smi, Reserved, Nmi, Init, StartUp, ExtInt][(entry >> 8 & 7) as usize]
    }

    /// As the same field.
    pub fn bits(self) -> u32 {
        (self as u32) << 8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Physical(u8),
    Logical(u8),
    Sender,
    All,
    AllButSender,
}

/// An interrupt on the APIC bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub destination: Destination,
    pub delivery: Delivery,
    pub vector: u8,
    pub level_triggered: bool,
}

impl Message {
    /// From the layout that the ICR and the I/O APIC's redirection entries share.
    pub(crate) fn new(low: u32, target: u8) -> Message {
        Message {
            destination: if low & LOGICAL != 0 { Destination::Logical(target) } else { Destination::Physical(target) },
            delivery: Delivery::of(low),
            vector: low as u8,
            level_triggered: low & LEVEL_TRIGGERED != 0,
        }
    }
}

/// What a register write asks of the board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Send(Message),
    /// The end of a level-triggered interrupt with this vector, for the I/O APIC.
    EndOfInterrupt(u8),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
struct Vectors([u64; 4]);

impl Vectors {
    fn set(&mut self, vector: u8, value: bool) {
        let word = &mut self.0[usize::from(vector / 64)];
        *word = *word & !(1 << (vector % 64)) | u64::from(value) << (vector % 64);
    }

    fn contains(&self, vector: u8) -> bool {
        self.0[usize::from(vector / 64)] >> (vector % 64) & 1 != 0
    }

    fn highest(&self) -> Option<u8> {
        (0..4u8).rev().find_map(|word| Some(64 * word + self.0[usize::from(word)].checked_ilog2()? as u8))
    }

    fn register(&self, offset: u64) -> u32 {
        let index = (offset / 16 % 8) as usize;
        (self.0[index / 2] >> (32 * (index % 2))) as u32
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LocalApic {
    base_msr: u64,
    id: u8,
    tpr: u8,
    logical_id: u8,
    destination_model: u8,
    spurious: u32,
    isr: Vectors,
    tmr: Vectors,
    irr: Vectors,
    esr: u8,
    new_errors: u8,
    icr: u32,
    icr_destination: u8,
    lvt: [u32; 6],
    initial_count: u32,
    divide: u8,
    /// When the count next reaches zero, or the TSC its deadline. A masked timer leaves this in the past.
    expiry: Option<Time>,
}

impl LocalApic {
    pub fn new(id: u8, bootstrap: bool) -> LocalApic {
        let base_msr = DEFAULT_BASE | BASE_ENABLE | if bootstrap { BASE_BSP } else { 0 };
        let mut apic = LocalApic { base_msr, id, ..LocalApic::default() };
        apic.init();
        apic
    }

    /// What an INIT does.
    pub fn init(&mut self) {
        let (base_msr, id) = (self.base_msr, self.id);
        let lvt = [MASKED; 6];
        *self = LocalApic { base_msr, id, destination_model: FLAT_MODEL, spurious: 0xff, lvt, ..LocalApic::default() };
    }

    pub fn base_msr(&self) -> u64 {
        self.base_msr
    }

    /// Refuses a value with reserved bits.
    pub fn set_base_msr(&mut self, value: u64) -> bool {
        let valid = value & !(BASE_ADDRESS | BASE_ENABLE | BASE_BSP) == 0;
        if valid {
            self.base_msr = value & !BASE_BSP | self.base_msr & BASE_BSP;
            if !self.enabled() {
                self.init();
            }
        }
        valid
    }

    pub fn enabled(&self) -> bool {
        self.base_msr & BASE_ENABLE != 0
    }

    /// The offset of a physical address in the register page, if it is there.
    #[inline]
    pub fn decode(&self, address: u64) -> Option<u64> {
        (self.enabled() && address & !0xfff == self.base_msr & BASE_ADDRESS).then_some(address & 0xfff)
    }

    pub fn task_priority(&self) -> u8 {
        self.tpr
    }

    pub fn set_task_priority(&mut self, priority: u8) {
        self.tpr = priority;
    }

    pub fn processor_priority(&self) -> u8 {
        self.tpr.max(self.isr.highest().unwrap_or(0) & 0xf0)
    }

    pub fn software_enabled(&self) -> bool {
        self.spurious & SOFTWARE_ENABLE != 0
    }

    /// Whether the 8259's output reaches the processor, directly or in virtual wire mode.
    pub fn passes_external_interrupts(&self) -> bool {
        let lint0 = self.lvt[lvt_index(LVT_LINT0)];
        !self.enabled() || lint0 & MASKED == 0 && Delivery::of(lint0) == Delivery::ExtInt
    }

    pub fn is_addressed(&self, destination: Destination, is_sender: bool) -> bool {
        let addressed = match destination {
            Destination::All | Destination::Physical(BROADCAST) | Destination::Logical(BROADCAST) => true,
            Destination::Physical(id) => id == self.id,
            Destination::Logical(set) if self.destination_model == FLAT_MODEL => set & self.logical_id != 0,
            Destination::Logical(set) => set >> 4 == self.logical_id >> 4 && set & self.logical_id & 0xf != 0,
            Destination::Sender => is_sender,
            Destination::AllButSender => !is_sender,
        };
        addressed && self.enabled()
    }

    /// Takes a fixed interrupt.
    pub fn accept(&mut self, vector: u8, level_triggered: bool) {
        if vector < FIRST_LEGAL_VECTOR {
            self.report(RECEIVE_ILLEGAL_VECTOR);
        } else if self.software_enabled() {
            self.irr.set(vector, true);
            self.tmr.set(vector, level_triggered);
        }
    }

    /// The vector that the processor would get now.
    #[inline]
    pub fn pending(&self) -> Option<u8> {
        self.irr.highest().filter(|vector| vector >> 4 > self.processor_priority() >> 4)
    }

    pub fn acknowledge(&mut self) -> u8 {
        let Some(vector) = self.pending() else { return self.spurious as u8 };
        self.irr.set(vector, false);
        self.isr.set(vector, true);
        vector
    }

    pub fn read(&self, now: Time, offset: u64) -> u32 {
        match offset & !0xf {
            ID => u32::from(self.id) << 24,
            VERSION => VERSION_VALUE,
            TPR => self.tpr.into(),
            PPR => self.processor_priority().into(),
            LDR => u32::from(self.logical_id) << 24,
            DFR => u32::from(self.destination_model) << 28 | 0x0fff_ffff,
            SPURIOUS_VECTOR => self.spurious,
            ISR..TMR => self.isr.register(offset),
            TMR..IRR => self.tmr.register(offset),
            IRR..ESR => self.irr.register(offset),
            ESR => self.esr.into(),
            ICR_LOW => self.icr,
            ICR_HIGH => u32::from(self.icr_destination) << 24,
            LVT_TIMER..=LVT_ERROR => self.lvt[lvt_index(offset)],
            INITIAL_COUNT => self.initial_count,
            CURRENT_COUNT => self.current_count(now),
            DIVIDE_CONFIGURATION => self.divide.into(),
            _ => 0,
        }
    }

    pub fn write(&mut self, now: Time, offset: u64, value: u32) -> Option<Request> {
        let top_byte = (value >> 24) as u8;
        match offset {
            ID => self.id = top_byte,
            TPR => self.tpr = value as u8,
            EOI => {
                let vector = self.isr.highest()?;
                self.isr.set(vector, false);
                return self.tmr.contains(vector).then_some(Request::EndOfInterrupt(vector));
            }
            LDR => self.logical_id = top_byte,
            DFR => self.destination_model = top_byte >> 4,
            SPURIOUS_VECTOR => {
                self.spurious = value & 0x3ff;
                if !self.software_enabled() {
                    self.lvt.iter_mut().for_each(|entry| *entry |= MASKED);
                }
            }
            ESR => self.esr = std::mem::take(&mut self.new_errors),
            ICR_LOW => return self.send(value).map(Request::Send),
            ICR_HIGH => self.icr_destination = top_byte,
            LVT_TIMER..=LVT_ERROR if offset.is_multiple_of(16) => self.write_lvt(now, lvt_index(offset), value),
            INITIAL_COUNT if !self.in_tsc_deadline_mode() => {
                self.initial_count = value;
                self.count_down(now, value);
            }
            DIVIDE_CONFIGURATION => {
                let count = self.current_count(now);
                self.divide = value as u8 & 0b1011;
                if !self.in_tsc_deadline_mode() {
                    self.count_down(now, count);
                }
            }
            _ => {}
        }
        None
    }

    /// When the TSC reaches IA32_TSC_DEADLINE, if that is armed.
    pub fn tsc_deadline(&self) -> Option<Time> {
        self.expiry.filter(|_| self.in_tsc_deadline_mode())
    }

    pub fn set_tsc_deadline(&mut self, deadline: Option<Time>) {
        if self.in_tsc_deadline_mode() {
            self.expiry = deadline;
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.expiry.filter(|_| self.lvt[0] & MASKED == 0).unwrap_or(Time::NEVER)
    }

    pub fn on_timer(&mut self, now: Time) {
        self.expiry = self.next_expiry(now);
        self.accept(self.lvt[0] as u8, false);
    }

    fn report(&mut self, error: u8) {
        self.new_errors |= error;
        let entry = self.lvt[lvt_index(LVT_ERROR)];
        if entry & MASKED == 0 && entry as u8 >= FIRST_LEGAL_VECTOR {
            self.accept(entry as u8, false);
        }
    }

    fn send(&mut self, command: u32) -> Option<Message> {
        self.icr = command & ICR_WRITABLE;
        let message = Message::new(command, self.icr_destination);
        match message.delivery {
            Delivery::Init if message.level_triggered && command & ASSERT == 0 => return None,
            Delivery::Fixed | Delivery::LowestPriority if message.vector < FIRST_LEGAL_VECTOR => {
                self.report(SEND_ILLEGAL_VECTOR);
                return None;
            }
            Delivery::ExtInt => return None,
            _ => {}
        }
        let shorthands = [message.destination, Destination::Sender, Destination::All, Destination::AllButSender];
        Some(Message { destination: shorthands[(command >> 18 & 3) as usize], level_triggered: false, ..message })
    }

    fn write_lvt(&mut self, now: Time, index: usize, value: u32) {
        // What expired while the timer was masked is lost.
        if index == 0 {
            self.expiry = self.next_expiry(now);
        }
        let was_tsc_deadline = self.in_tsc_deadline_mode();
        self.lvt[index] = value & LVT_WRITABLE[index] | if self.software_enabled() { 0 } else { MASKED };
        if was_tsc_deadline != self.in_tsc_deadline_mode() {
            (self.expiry, self.initial_count) = (None, 0);
        }
    }

    fn in_tsc_deadline_mode(&self) -> bool {
        self.lvt[0] & TIMER_MODE == TIMER_TSC_DEADLINE
    }

    /// The time of one count.
    fn tick(&self) -> Time {
        let code = self.divide >> 1 & 4 | self.divide & 3;
        BUS_CLOCK.span(1 << ((code + 1) % 8))
    }

    fn count_down(&mut self, now: Time, count: u32) {
        self.expiry = (count != 0).then(|| now + self.tick().times(count.into()));
    }

    fn next_expiry(&self, now: Time) -> Option<Time> {
        let expiry = self.expiry?;
        if expiry > now {
            return Some(expiry);
        }
        let period = self.tick().times(self.initial_count.into());
        let missed = (now - expiry).0.checked_div(period.0)?;
        (self.lvt[0] & TIMER_MODE == TIMER_PERIODIC).then(|| expiry + period.times(missed + 1))
    }

    fn current_count(&self, now: Time) -> u32 {
        let expiry = self.next_expiry(now).filter(|_| !self.in_tsc_deadline_mode());
        expiry.map_or(0, |expiry| (expiry - now).0.div_ceil(self.tick().0) as u32)
    }
}

fn lvt_index(offset: u64) -> usize {
    ((offset - LVT_TIMER) / 16) as usize
}
