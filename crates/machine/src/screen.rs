//! The screen and the pointer, as a user sees them. Looking changes nothing.

use retake_devices::i8042::I8042;
use retake_devices::usb::Uhci;
use retake_devices::vga::Vga;

use crate::slot::find;
use crate::{Input, Machine, Picture};

/// The pointing device that the guest listens to: the tablet once it has a driver, and otherwise the mouse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pointer {
    /// Of the tablet. A mouse has none.
    pub position: Option<(u16, u16)>,
    /// Those held, as in [`Input::Mouse`].
    pub buttons: u8,
}

impl Pointer {
    /// The input that puts the pointer in this state and turns its wheel.
    pub fn input(self, wheel: i32) -> Input {
        match self.position {
            Some((x, y)) => Input::Tablet { x, y, wheel, buttons: self.buttons },
            None => Input::Mouse { dx: 0, dy: 0, wheel, buttons: self.buttons },
        }
    }
}

impl Machine {
    /// What the screen shows at this position, unless the machine has no display adapter.
    pub fn screen(&self) -> Option<Picture> {
        let (slot, vga) = find::<Vga>(self.slots(), 0)?;
        let memory = &self.core().ram()[self.slots()[slot].memory.clone()];
        Some(vga.picture(memory.try_into().ok()?, self.time()))
    }

    pub fn pointer(&self) -> Pointer {
        match find::<Uhci>(self.slots(), 0).and_then(|(_, uhci)| uhci.pen()) {
            Some((position, buttons)) => Pointer { position: Some(position), buttons },
            None => Pointer { position: None, buttons: self.mouse_buttons() },
        }
    }

    /// The buttons that are held on the mouse, even while the guest listens to the tablet.
    pub fn mouse_buttons(&self) -> u8 {
        find::<I8042>(self.slots(), 0).map_or(0, |(_, chip)| chip.mouse_buttons())
    }
}
