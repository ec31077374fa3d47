//! `-vga`, `-display`, `-vnc`, `-usb`, `-usbdevice`, `-object secret`, and their devices of `-device`.

use retake_host::vnc::{Access, Password};
use retake_host::{OptionError, OptionList};

use super::options::{Outcome, expect, refuse};
use crate::report::Usage;
use crate::screen::{self, Display};

#[derive(Default)]
pub struct DisplayOptions {
    pub vga: Option<bool>,
    pub usb: bool,
    pub tablet: bool,
    host_end: Option<Display>,
    /// The id of the secret that holds the VNC password.
    password_secret: Option<String>,
    secrets: Vec<(String, Password)>,
}

pub fn layout(name: &str) -> Outcome {
    if name == "en-us" { Ok(()) } else { refuse("only en-us is supported; clients that send scan codes need none") }
}

impl DisplayOptions {
    pub fn vga(&mut self, model: &str) -> Outcome {
        self.vga = Some(model == "std");
        if matches!(model, "std" | "none") { Ok(()) } else { refuse("the only display adapter is std") }
    }

    pub fn display(&mut self, value: &str) -> Outcome {
        match value {
            // It only says that there is no window, so it leaves a -vnc alone.
            "none" => drop(self.host_end.get_or_insert(Display::None)),
            "default" => drop(self.host_end.get_or_insert(Display::Usual)),
            _ if value.starts_with("vnc=") => self.vnc(value)?,
            _ => return refuse("the displays are none and vnc=[HOST]:DISPLAY"),
        }
        Ok(())
    }

    pub fn vnc(&mut self, value: &str) -> Outcome {
        if matches!(self.host_end, Some(Display::Vnc(_))) {
            return refuse("there can be only one VNC server");
        }
        let mut list = OptionList::parse(value, Some("vnc"));
        self.password_secret = list.take("password-secret");
        expect(&mut list, "share", &["ignore"])?;
        self.host_end = Some(Display::parse(list)?);
        Ok(())
    }

    pub fn usb_device(&mut self, name: &str) -> Outcome {
        match name {
            "tablet" if self.tablet => return refuse("a machine has one tablet"),
            "tablet" => self.tablet = true,
            _ => return refuse("the only USB device is the tablet"),
        }
        Ok(())
    }

    /// Says whether `name` is one of ours.
    pub fn device(&mut self, name: &str, list: &mut OptionList) -> Result<bool, OptionError> {
        match name {
            "VGA" => {
                expect(list, "vgamem_mb", &["16"])?;
                self.vga = Some(true);
            }
            "piix3-usb-uhci" => self.usb = true,
            "usb-tablet" => {
                expect(list, "bus", &["usb-bus.0", "usb.0"])?;
                expect(list, "port", &["1"])?;
                self.usb_device("tablet")?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn secret(&mut self, mut list: OptionList) -> Outcome {
        expect(&mut list, "format", &["raw"])?;
        self.secrets.push(match (list.take("id"), list.take("data"), list.take("file")) {
            (Some(id), Some(data), None) => (id, data.parse()?),
            (Some(id), None, Some(path)) => (id, screen::read_password(&path)?),
            _ => return refuse("needs id=NAME, and either data=TEXT or file=FILE"),
        });
        list.finish()
    }

    pub fn host_end(&self, no_graphic: bool) -> Result<Display, Usage> {
        let mut display = self.host_end.clone().unwrap_or(if no_graphic { Display::None } else { Display::Usual });
        if let (Display::Vnc(vnc), Some(id)) = (&mut display, &self.password_secret) {
            let found = self.secrets.iter().find(|(known, _)| known == id);
            let missing = || Usage(format!("password-secret={id}: no -object secret has that id"));
            vnc.access = Access::Password(found.ok_or_else(missing)?.1);
        }
        Ok(display)
    }
}
