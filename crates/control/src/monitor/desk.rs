//! The monitor's commands for the screen, keyboard and pointer.

use retake_machine::{Input, Pointer};
use retake_timeline::Handle;

use super::commands::act;
use super::{Call, Words};
use crate::desk;
use crate::error::{Refusal, Result, refuse};

pub(super) fn screendump(call: &mut Call) -> Result<String> {
    let format = |words: &mut Words| words.flag("-f").then(|| words.text("a format")).transpose();
    let (before, file, after) = (format(&mut call.words)?, call.words.text("a file")?, format(&mut call.words)?);
    act(call, |session| desk::screendump(session, &retake_host::path_of(&file), after.or(before).as_deref()))
}

pub(super) fn send_key(handle: &Handle, mut words: Words) -> Result {
    let code = |name: &str| match name.strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16)) {
        Some(Ok(number)) => desk::key_by_number(number),
        _ => desk::key_by_name(name),
    };
    let codes = words.text("a key")?.split('-').map(code).collect::<Result<Vec<_>>>()?;
    let hold = if words.is_empty() { desk::USUAL_HOLD_MILLISECONDS } else { words.expression("a time", &|_| None)? };
    words.finish()?;
    desk::send_keys(handle, &codes, hold)
}

/// Not an expression, in which `5 -3` would be one number.
fn distance(words: &mut Words) -> Result<i32> {
    let word = words.text("a distance")?;
    word.parse().map_err(|_| Refusal(format!("{word:?} is not a distance")))
}

pub(super) fn move_mouse(call: &mut Call) -> Result<String> {
    let (dx, dy) = (distance(&mut call.words)?, distance(&mut call.words)?);
    // QEMU counts the wheel away from the user.
    let wheel = if call.words.is_empty() { 0 } else { distance(&mut call.words)?.saturating_neg() };
    act(call, |session| {
        Ok(session.apply(&Input::Mouse { dx, dy, wheel, buttons: session.machine().mouse_buttons() })?)
    })
}

pub(super) fn hold_buttons(call: &mut Call) -> Result<String> {
    let buttons @ 0..32 = call.number("a state")? else { return refuse("there are five buttons") };
    let pointer = Pointer { buttons: buttons as u8, ..call.session.machine().pointer() };
    act(call, |session| Ok(session.apply(&pointer.input(0))?))
}

pub(super) fn set_password(call: &mut Call) -> Result<String> {
    if !call.words.flag("vnc") {
        return refuse("only vnc has a password");
    }
    take_password(call)
}

pub(super) fn change_password(call: &mut Call) -> Result<String> {
    if !call.words.flag("vnc") || !(call.words.flag("password") || call.words.flag("passwd")) {
        return refuse("of the VNC server, only the password can be changed");
    }
    call.monitor.awaits_password = call.words.is_empty() && call.monitor.is_at_terminal;
    if call.monitor.awaits_password { Ok(String::new()) } else { take_password(call) }
}

fn take_password(call: &mut Call) -> Result<String> {
    let password = call.words.text("a password")?;
    act(call, |session| desk::set_vnc_password(session, &password))
}

pub(super) fn mice(call: &mut Call) -> Result<String> {
    let line = |(index, device): (usize, desk::PointingDevice)| {
        let (mark, kind) =
            (if device.is_in_use { '*' } else { ' ' }, if device.is_absolute { " (absolute)" } else { "" });
        format!("{mark} Mouse #{index}: {}{kind}\n", device.name)
    };
    Ok(desk::pointing_devices(call.session.machine()).enumerate().map(line).collect())
}

pub(super) fn vnc(call: &mut Call) -> Result<String> {
    Ok(call.session.vnc().map_or("There is no VNC server".into(), |server| {
        format!("Server: {}\n  Auth: {}", server.address(), if server.asks_password() { "vnc" } else { "none" })
    }))
}
