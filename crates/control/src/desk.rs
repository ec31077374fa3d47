//! The screen, keyboard and pointer, where QMP and the monitor both have commands for them.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use retake_host::{PictureFormat, keys};
use retake_machine::{Input, Machine};
use retake_timeline::{Handle, Session};

use crate::actions;
use crate::error::{Refusal, Result, refuse};

pub(crate) const USUAL_HOLD_MILLISECONDS: u64 = 10;
const MAX_HOLD_MILLISECONDS: u64 = 10_000;
const MAX_KEYS: usize = 64;

/// Without a format, the file is a PPM unless its name ends in `.png`.
pub(crate) fn screendump(session: &Session, path: &Path, format: Option<&str>) -> Result {
    let format = match format {
        Some(name) => PictureFormat::from_name(name).ok_or_else(|| Refusal::new("the formats are ppm and png"))?,
        None => PictureFormat::from_extension(path).unwrap_or(PictureFormat::Ppm),
    };
    let contents = format.encode(&session.screen()?)?;
    actions::write_file(session, path, |file| file.write_all(&contents))
}

pub(crate) fn key_by_name(name: &str) -> Result<u8> {
    keys::by_name(name).ok_or_else(|| Refusal(format!("there is no key {name:?}")))
}

pub(crate) fn key_by_number(number: u64) -> Result<u8> {
    u8::try_from(number).map_err(|_| Refusal(format!("there is no key {number:#x}")))
}

/// Presses the keys in order, lets the machine run, and releases them in reverse. Called on a client's thread.
pub(crate) fn send_keys(handle: &Handle, codes: &[u8], hold_milliseconds: u64) -> Result {
    if codes.len() > MAX_KEYS || hold_milliseconds > MAX_HOLD_MILLISECONDS {
        return refuse(format!("at most {MAX_KEYS} keys can be held, for at most {MAX_HOLD_MILLISECONDS} ms"));
    }
    let send = |codes: Vec<u8>, down| {
        handle.call(move |session| codes.into_iter().try_for_each(|code| session.apply(&Input::Key { code, down })))
    };
    send(codes.into(), true)??;
    std::thread::sleep(Duration::from_millis(hold_milliseconds));
    match send(codes.iter().rev().copied().collect(), false) {
        Ok(released) => Ok(released?),
        // The keys made the guest switch off.
        Err(_) => Ok(()),
    }
}

pub(crate) fn set_vnc_password(session: &Session, password: &str) -> Result {
    session.vnc().ok_or_else(|| Refusal::new("there is no VNC server"))?.set_password(password.parse()?);
    Ok(())
}

pub(crate) struct PointingDevice {
    pub name: &'static str,
    pub is_absolute: bool,
    pub is_in_use: bool,
}

pub(crate) fn pointing_devices(machine: &Machine) -> impl Iterator<Item = PointingDevice> {
    let uses_tablet = machine.pointer().position.is_some();
    let device = |name, is_absolute| PointingDevice { name, is_absolute, is_in_use: is_absolute == uses_tablet };
    let tablet = machine.description().usb_tablet.then(|| device("USB tablet", true));
    [device("PS/2 mouse", false)].into_iter().chain(tablet)
}
