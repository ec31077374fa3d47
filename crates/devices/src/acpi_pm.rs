//! The PIIX4's power management function: the ACPI timer, the power button, soft-off and the SCI.
//!
//! It has no SMBus and no sleep states, and no general-purpose event ever occurs. Since there is no system management
//! mode, the APM control port switches ACPI on and off by itself.

use serde::{Deserialize, Serialize};

use crate::chipset::INTEL;
use crate::pci::{ConfigSpace, Identity, Register};
use crate::{Address, Context, Device, Frequency, Signal, Time, Window, all_ones};

/// Where SeaBIOS, and so our own set-up, puts the registers.
pub const USUAL_BASE: u16 = 0x600;
pub const LENGTH: u16 = 0x40;
pub const PM1_STATUS: u16 = 0x00;
pub const PM1_ENABLE: u16 = 0x02;
pub const PM1_CONTROL: u16 = 0x04;
pub const PM_TIMER: u16 = 0x08;
pub const GPE_STATUS: u16 = 0x0c;
pub const GPE_ENABLE: u16 = 0x0e;
pub const SCI_IRQ: u8 = 9;
pub const APM_CONTROL_PORT: u16 = 0xb2;
pub const ACPI_ENABLE: u8 = 0xf1;
pub const ACPI_DISABLE: u8 = 0xf0;
/// The SLP_TYP of soft-off.
pub const SLEEP_TYPE_OFF: u8 = 0;

const APM_STATUS_PORT: u16 = 0xb3;
const PMBA: u8 = 0x40;
const DEVACTB: u8 = 0x58;
const PMREGMISC: u8 = 0x80;
const PMIOSE: u32 = 1;
/// Set at reset, which tells SeaBIOS not to set up system management mode.
const APMC_EN: u32 = 1 << 25;

const TMR: u16 = 1 << 0;
const GBL: u16 = 1 << 5;
const PWRBTN: u16 = 1 << 8;
const RTC: u16 = 1 << 10;
const WAK: u16 = 1 << 15;
const SCI_EN: u16 = 1 << 0;
const BM_RLD: u16 = 1 << 1;
const SLP_TYP_SHIFT: u16 = 10;
const SLP_TYP: u16 = 7 << SLP_TYP_SHIFT;
const SLP_EN: u16 = 1 << 13;

const CLOCK: Frequency = Frequency::hertz(3_579_545);
const TIMER_BITS: u32 = 24;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AcpiPm {
    status: u16,
    enable: u16,
    control: u16,
    gpe_enable: u16,
    apm_control: u8,
    apm_status: u8,
    /// When the timer's top bit next changes, as of the last clearing of its status bit.
    timer_carry_at: Time,
}

impl AcpiPm {
    pub fn press_power_button(&mut self, context: &mut dyn Context) {
        self.status |= PWRBTN;
        self.update(context);
    }

    fn update(&mut self, context: &mut dyn Context) {
        if context.now() >= self.timer_carry_at {
            self.status |= TMR;
        }
        context.set_irq(SCI_IRQ, self.control & SCI_EN != 0 && self.status & self.enable != 0);
    }

    fn await_carry(&mut self, now: Time) {
        let half_period = 1 << (TIMER_BITS - 1);
        self.timer_carry_at = CLOCK.span((CLOCK.ticks(now) / half_period + 1) * half_period);
    }

    /// Writes the bits in `mask` of a 16-bit register.
    fn write_register(&mut self, context: &mut dyn Context, register: u16, value: u16, mask: u16) {
        let merge = |old: u16| old & !mask | value & mask;
        match register {
            PM1_STATUS => {
                self.status &= !(value & mask);
                if value & mask & TMR != 0 {
                    self.await_carry(context.now());
                }
            }
            PM1_ENABLE => self.enable = merge(self.enable) & (TMR | GBL | PWRBTN | RTC),
            PM1_CONTROL => {
                self.control = merge(self.control) & (SCI_EN | BM_RLD | SLP_TYP);
                if value & mask & SLP_EN != 0 {
                    if (self.control & SLP_TYP) >> SLP_TYP_SHIFT == SLEEP_TYPE_OFF.into() {
                        context.signal(Signal::PowerOff);
                    } else {
                        self.status |= WAK;
                    }
                }
            }
            GPE_ENABLE => self.gpe_enable = merge(self.gpe_enable),
            _ => {}
        }
    }
}

impl Device for AcpiPm {
    fn pci(&self) -> Option<Identity> {
        let registers = vec![
            Register::writable(PMBA, 4, 1, 0xffc0),
            Register::writable(DEVACTB, 4, APMC_EN, !APMC_EN),
            Register::writable(PMREGMISC, 1, 0, PMIOSE),
        ];
        Some(Identity { revision: 3, registers, ..Identity::new(INTEL, 0x7113, 0x06_80_00) })
    }

    fn windows(&self, config: &ConfigSpace) -> Vec<Window> {
        let mut windows = vec![Window::byte_ports(APM_CONTROL_PORT, 2)];
        if config.get(PMREGMISC, 1) & PMIOSE != 0 {
            windows.push(Window::ports(config.get(PMBA, 2) as u16 & !(LENGTH - 1), LENGTH));
        }
        windows
    }

    fn reset(&mut self, context: &mut dyn Context) {
        *self = AcpiPm::default();
        self.await_carry(context.now());
    }

    fn set_up_as_firmware(&mut self, context: &mut dyn Context) {
        context.config().set(PMBA, 4, u32::from(USUAL_BASE) | 1);
        context.config().set(PMREGMISC, 1, PMIOSE);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        let offset = match address {
            Address::Port(APM_CONTROL_PORT) => return self.apm_control.into(),
            Address::Port(APM_STATUS_PORT) => return self.apm_status.into(),
            Address::Port(port) => port % LENGTH,
            _ => return 0,
        };
        self.update(context);
        let timer = CLOCK.ticks(context.now()) % (1 << TIMER_BITS);
        let field = |value: u64, register: u16| u128::from(value) << (8 * register);
        let block = field(self.status.into(), PM1_STATUS)
            | field(self.enable.into(), PM1_ENABLE)
            | field(self.control.into(), PM1_CONTROL)
            | field(timer, PM_TIMER)
            | field(self.gpe_enable.into(), GPE_ENABLE);
        block.checked_shr(8 * u32::from(offset)).unwrap_or(0) as u64
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        self.update(context);
        match address {
            Address::Port(APM_CONTROL_PORT) => {
                self.apm_control = value as u8;
                match self.apm_control {
                    ACPI_ENABLE => self.control |= SCI_EN,
                    ACPI_DISABLE => self.control &= !SCI_EN,
                    _ => {}
                }
            }
            Address::Port(APM_STATUS_PORT) => self.apm_status = value as u8,
            Address::Port(port) => {
                let shift = 8 * (port % 2);
                let (value, mask) = (value << shift, all_ones(size) << shift);
                for word in 0..3 {
                    let register = ((port % LENGTH) & !1) + 2 * word;
                    self.write_register(context, register, (value >> (16 * word)) as u16, (mask >> (16 * word)) as u16);
                }
            }
            _ => {}
        }
        self.update(context);
    }

    fn deadline(&self) -> Time {
        if self.enable & !self.status & TMR != 0 { self.timer_carry_at } else { Time::NEVER }
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.update(context);
    }
}
