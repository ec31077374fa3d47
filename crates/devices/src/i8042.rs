//! The 8042 keyboard controller with a PS/2 keyboard and mouse, and its A20 and reset outputs.
//!
//! Commands are answered at once. Keys come a millisecond apart, as on the wire, since old interrupt handlers read the
//! data port twice and expect the same byte.

use serde::{Deserialize, Serialize};

use crate::pci::ConfigSpace;
use crate::ps2_keyboard::{self, Keyboard, QUEUE_SIZE};
use crate::ps2_mouse::Mouse;
use crate::{Address, Context, Device, Signal, Time, Window, require};

pub const DATA_PORT: u16 = 0x60;
pub const COMMAND_PORT: u16 = 0x64;
pub const KEYBOARD_IRQ: u8 = 1;
pub const MOUSE_IRQ: u8 = 12;

const BYTE_TIME: Time = Time::from_millis(1);

const STATUS_OUTPUT_FULL: u8 = 1 << 0;
const STATUS_COMMAND: u8 = 1 << 3;
const STATUS_UNLOCKED: u8 = 1 << 4;
const STATUS_AUX_DATA: u8 = 1 << 5;
const MODE_KEYBOARD_INTERRUPT: u8 = 1 << 0;
const MODE_AUX_INTERRUPT: u8 = 1 << 1;
/// The same bit in the status register.
const MODE_SYSTEM: u8 = 1 << 2;
const MODE_KEYBOARD_DISABLED: u8 = 1 << 4;
const MODE_AUX_DISABLED: u8 = 1 << 5;
const MODE_TRANSLATE: u8 = 1 << 6;
const OUTPUT_NOT_RESET: u8 = 1 << 0;
const OUTPUT_A20: u8 = 1 << 1;

const READ_MODE: u8 = 0x20;
const WRITE_MODE: u8 = 0x60;
const DISABLE_AUX: u8 = 0xa7;
const ENABLE_AUX: u8 = 0xa8;
const TEST_AUX: u8 = 0xa9;
const SELF_TEST: u8 = 0xaa;
const TEST_KEYBOARD: u8 = 0xab;
const DISABLE_KEYBOARD: u8 = 0xad;
const ENABLE_KEYBOARD: u8 = 0xae;
const READ_INPUT_PORT: u8 = 0xc0;
const READ_OUTPUT_PORT: u8 = 0xd0;
const WRITE_OUTPUT_PORT: u8 = 0xd1;
const WRITE_KEYBOARD_BUFFER: u8 = 0xd2;
const WRITE_AUX_BUFFER: u8 = 0xd3;
const WRITE_AUX: u8 = 0xd4;
const DISABLE_A20: u8 = 0xdd;
const ENABLE_A20: u8 = 0xdf;
const READ_TEST_INPUTS: u8 = 0xe0;
const PULSE_OUTPUTS: u8 = 0xf0;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct I8042 {
    status: u8,
    mode: u8,
    output_port: u8,
    data: u8,
    awaiting_argument: Option<u8>,
    /// The controller's own answer, and whether it counts as the mouse's.
    reply: Option<(u8, bool)>,
    translating_release: bool,
    next_key_at: Time,
    keyboard: Keyboard,
    mouse: Mouse,
}

impl I8042 {
    /// `code` is from scan code set 1, with 0x80 in place of the 0xE0 prefix.
    pub fn key(&mut self, context: &mut dyn Context, code: u8, down: bool) {
        self.keyboard.key(code, down);
        self.update(context);
    }

    pub fn mouse(&mut self, context: &mut dyn Context, dx: i32, dy: i32, wheel: i32, buttons: u8) {
        self.mouse.event(dx, dy, wheel, buttons);
        self.update(context);
    }

    pub fn mouse_buttons(&self) -> u8 {
        self.mouse.buttons
    }

    fn next_from_keyboard(&mut self, now: Time) -> Option<u8> {
        loop {
            let byte = match self.keyboard.replies.pop_front() {
                Some(byte) => byte,
                None if now >= self.deadline() => self.keyboard.keys.pop_front()?,
                None => return None,
            };
            if self.mode & MODE_TRANSLATE == 0 {
                return Some(byte);
            }
            if let Some(code) = ps2_keyboard::translate(byte, &mut self.translating_release) {
                return Some(code);
            }
        }
    }

    fn next_byte(&mut self, now: Time) -> Option<(u8, bool)> {
        self.reply.take().or_else(|| Some((self.next_from_keyboard(now)?, false))).or_else(|| {
            let enabled = self.mode & MODE_AUX_DISABLED == 0;
            Some((self.mouse.queue.pop_front_if(|_| enabled)?, true))
        })
    }

    fn drive_interrupts(&self, context: &mut dyn Context) {
        let (full, aux) = (self.status & STATUS_OUTPUT_FULL != 0, self.status & STATUS_AUX_DATA != 0);
        context.set_irq(KEYBOARD_IRQ, full && !aux && self.mode & MODE_KEYBOARD_INTERRUPT != 0);
        context.set_irq(MOUSE_IRQ, full && aux && self.mode & MODE_AUX_INTERRUPT != 0);
    }

    fn update(&mut self, context: &mut dyn Context) {
        if self.status & STATUS_OUTPUT_FULL == 0
            && let Some((byte, aux)) = self.next_byte(context.now())
        {
            self.data = byte;
            self.status |= STATUS_OUTPUT_FULL | if aux { STATUS_AUX_DATA } else { 0 };
        }
        self.drive_interrupts(context);
    }

    fn write_output_port(&mut self, context: &mut dyn Context, value: u8) {
        self.output_port = value;
        context.signal(Signal::A20(value & OUTPUT_A20 != 0));
        if value & OUTPUT_NOT_RESET == 0 {
            context.signal(Signal::Reset);
        }
    }

    fn command(&mut self, context: &mut dyn Context, command: u8) {
        self.awaiting_argument = None;
        match command {
            READ_MODE => self.reply = Some((self.mode, false)),
            WRITE_MODE | WRITE_OUTPUT_PORT | WRITE_KEYBOARD_BUFFER | WRITE_AUX_BUFFER | WRITE_AUX => {
                self.awaiting_argument = Some(command)
            }
            DISABLE_AUX => self.mode |= MODE_AUX_DISABLED,
            ENABLE_AUX => self.mode &= !MODE_AUX_DISABLED,
            DISABLE_KEYBOARD => self.mode |= MODE_KEYBOARD_DISABLED,
            ENABLE_KEYBOARD => self.mode &= !MODE_KEYBOARD_DISABLED,
            TEST_AUX | TEST_KEYBOARD | READ_TEST_INPUTS => self.reply = Some((0, false)),
            SELF_TEST => {
                self.mode |= MODE_SYSTEM;
                self.reply = Some((0x55, false));
            }
            READ_INPUT_PORT => self.reply = Some((0x80, false)),
            READ_OUTPUT_PORT => self.reply = Some((self.output_port, false)),
            DISABLE_A20 => self.write_output_port(context, self.output_port & !OUTPUT_A20),
            ENABLE_A20 => self.write_output_port(context, self.output_port | OUTPUT_A20),
            PULSE_OUTPUTS.. if command & OUTPUT_NOT_RESET == 0 => context.signal(Signal::Reset),
            _ => {}
        }
    }

    fn write_data(&mut self, context: &mut dyn Context, value: u8) {
        match self.awaiting_argument.take() {
            Some(WRITE_MODE) => self.mode = value,
            Some(WRITE_OUTPUT_PORT) => self.write_output_port(context, value),
            Some(WRITE_AUX) => {
                self.mode &= !MODE_AUX_DISABLED;
                self.mouse.write(value);
            }
            Some(command) => self.reply = Some((value, command == WRITE_AUX_BUFFER)),
            None => {
                self.mode &= !MODE_KEYBOARD_DISABLED;
                self.keyboard.write(value);
            }
        }
    }
}

impl Device for I8042 {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::byte_ports(DATA_PORT, 1), Window::byte_ports(COMMAND_PORT, 1)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = I8042 { mode: MODE_KEYBOARD_INTERRUPT | MODE_AUX_INTERRUPT, output_port: 0xcf, ..I8042::default() };
    }

    fn set_up_as_firmware(&mut self, _: &mut dyn Context) {
        self.mode = MODE_KEYBOARD_INTERRUPT | MODE_SYSTEM | MODE_AUX_DISABLED | MODE_TRANSLATE;
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        if address == Address::Port(COMMAND_PORT) {
            return (self.status | STATUS_UNLOCKED | self.mode & MODE_SYSTEM).into();
        }
        let data = self.data;
        if self.status & (STATUS_OUTPUT_FULL | STATUS_AUX_DATA) == STATUS_OUTPUT_FULL {
            self.next_key_at = context.now() + BYTE_TIME;
        }
        self.status &= !(STATUS_OUTPUT_FULL | STATUS_AUX_DATA);
        self.drive_interrupts(context);
        self.update(context);
        data.into()
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        if address == Address::Port(COMMAND_PORT) {
            self.status |= STATUS_COMMAND;
            self.command(context, value as u8);
        } else {
            self.status &= !STATUS_COMMAND;
            self.write_data(context, value as u8);
        }
        self.update(context);
    }

    fn deadline(&self) -> Time {
        let blocked = self.status & STATUS_OUTPUT_FULL != 0 || self.mode & MODE_KEYBOARD_DISABLED != 0;
        if blocked || self.keyboard.keys.is_empty() { Time::NEVER } else { self.next_key_at }
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.update(context);
    }

    fn check(&self, _: &I8042) -> Result<(), String> {
        let queues = [&self.keyboard.keys, &self.keyboard.replies, &self.mouse.queue];
        require(queues.iter().all(|queue| queue.len() <= QUEUE_SIZE), "too many bytes are queued")
    }
}
