//! QMP's commands for the screen, keyboard and pointer.

use std::path::PathBuf;

use retake_host::Address;
use retake_machine::{Input, Pointer, TABLET_MAX};
use retake_timeline::Session;
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::commands::{Action, act};
use crate::desk;
use crate::error::{Result, refuse};

/// In the order of their bits.
const BUTTONS: [&str; 5] = ["left", "right", "middle", "side", "extra"];

pub(super) fn screendump(arguments: &mut Arguments) -> Result<Action> {
    let path = PathBuf::from(arguments.text("filename")?);
    let format = arguments.has("format").then(|| arguments.text("format")).transpose()?;
    act(move |session| desk::screendump(session, &path, format.as_deref()))
}

/// Claims an array of objects, each of which `parse` must claim whole.
fn list<T>(arguments: &mut Arguments, name: &str, parse: fn(&mut Arguments) -> Result<T>) -> Result<Vec<T>> {
    let items = arguments.take(name, "an array", |value| value.as_array().cloned())?;
    items.into_iter().map(|item| whole(Arguments::new(&format!("each of {name:?}"), item)?, parse)).collect()
}

fn member<T>(arguments: &mut Arguments, name: &str, parse: impl FnOnce(&mut Arguments) -> Result<T>) -> Result<T> {
    whole(Arguments::new(name, arguments.take(name, "an object", Some)?)?, parse)
}

fn whole<T>(mut object: Arguments, parse: impl FnOnce(&mut Arguments) -> Result<T>) -> Result<T> {
    let parsed = parse(&mut object)?;
    object.finish().map(|()| parsed)
}

fn key(value: &mut Arguments) -> Result<u8> {
    match value.text("type")?.as_str() {
        "qcode" => desk::key_by_name(&value.text("data")?),
        "number" => desk::key_by_number(value.number("data")?),
        other => refuse(format!("a key's type is qcode or number, not {other:?}")),
    }
}

pub(super) fn send_key(arguments: &mut Arguments) -> Result<Action> {
    let (codes, hold) =
        (list(arguments, "keys", key)?, arguments.number_or("hold-time", desk::USUAL_HOLD_MILLISECONDS)?);
    Ok(Box::new(move |handle| desk::send_keys(handle, &codes, hold).map(|()| json!({}))))
}

enum Event {
    Key(Input),
    Button { bit: u8, down: bool },
    Wheel(i32),
    Relative { axis: usize, distance: i32 },
    Absolute { axis: usize, position: u16 },
}

fn event(event: &mut Arguments) -> Result<Event> {
    let down = |data: &mut Arguments| data.take("down", "true or false", |value| value.as_bool());
    let axis =
        |data: &mut Arguments| data.take("axis", "x or y", |value| ["x", "y"].iter().position(|&name| value == name));
    let kind = event.text("type")?;
    member(event, "data", |data| match kind.as_str() {
        "key" => Ok(Event::Key(Input::Key { code: member(data, "key", key)?, down: down(data)? })),
        "btn" => match (data.text("button")?.as_str(), down(data)?) {
            ("wheel-up", down) => Ok(Event::Wheel(-i32::from(down))),
            ("wheel-down", down) => Ok(Event::Wheel(down.into())),
            (name, down) => match BUTTONS.iter().position(|&known| known == name) {
                Some(index) => Ok(Event::Button { bit: 1 << index, down }),
                None => refuse(format!("there is no button {name:?}")),
            },
        },
        "rel" => {
            let distance = data.take("value", "a 32-bit integer", |value| value.as_i64()?.try_into().ok())?;
            Ok(Event::Relative { axis: axis(data)?, distance })
        }
        "abs" => {
            let on_screen = |value: Value| value.as_u64()?.try_into().ok().filter(|&position| position <= TABLET_MAX);
            Ok(Event::Absolute { axis: axis(data)?, position: data.take("value", "from 0 to 32767", on_screen)? })
        }
        other => refuse(format!("an event's type is key, btn, rel or abs, not {other:?}")),
    })
}

pub(super) fn send_events(arguments: &mut Arguments) -> Result<Action> {
    let events = list(arguments, "events", event)?;
    act(move |session| {
        let inputs = inputs(events, session.machine().pointer(), session.machine().mouse_buttons())?;
        Ok(inputs.iter().try_for_each(|input| session.apply(input))?)
    })
}

/// Motion along both axes, one straight after the other, becomes one input.
fn inputs(events: Vec<Event>, mut pointer: Pointer, mut mouse_buttons: u8) -> Result<Vec<Input>> {
    let (mut inputs, mut moved_along) = (Vec::new(), None);
    for event in events {
        let first_axis = moved_along.take();
        let input = match event {
            Event::Key(input) => input,
            Event::Wheel(0) => continue,
            Event::Wheel(turns) => pointer.input(turns),
            Event::Button { bit, down } => {
                pointer.buttons = pointer.buttons & !bit | if down { bit } else { 0 };
                mouse_buttons = if pointer.position.is_none() { pointer.buttons } else { mouse_buttons };
                pointer.input(0)
            }
            Event::Relative { axis, distance } => {
                let joins = |last: &mut Input| first_axis == Some(1 - axis) && matches!(last, Input::Mouse { .. });
                let mut motion = match inputs.pop_if(joins) {
                    Some(Input::Mouse { dx, dy, .. }) => [dx, dy],
                    _ => {
                        moved_along = Some(axis);
                        [0, 0]
                    }
                };
                motion[axis] = distance;
                Input::Mouse { dx: motion[0], dy: motion[1], wheel: 0, buttons: mouse_buttons }
            }
            Event::Absolute { axis, position } => {
                let Some((x, y)) = &mut pointer.position else {
                    return refuse(
                        "the guest is not listening to a tablet, so the pointer can only move by rel events",
                    );
                };
                *[x, y][axis] = position;
                let joins = |last: &mut Input| first_axis == Some(1 - axis) && matches!(last, Input::Tablet { .. });
                moved_along = inputs.pop_if(joins).is_none().then_some(axis);
                pointer.input(0)
            }
        };
        inputs.push(input);
    }
    Ok(inputs)
}

pub(super) fn change_password(arguments: &mut Arguments) -> Result<Action> {
    let password = arguments.text("password")?;
    act(move |session| desk::set_vnc_password(session, &password))
}

pub(super) fn set_password(arguments: &mut Arguments) -> Result<Action> {
    arguments.take("protocol", "vnc", |value| (value == "vnc").then_some(()))?;
    if arguments.optional("connected").is_some_and(|policy| policy != "keep") {
        return refuse("clients that are connected can only be kept");
    }
    change_password(arguments)
}

pub(super) fn query_mice(session: &mut Session) -> Result<Value> {
    let describe = |(index, device): (usize, desk::PointingDevice)| json!({"index": index, "name": device.name, "current": device.is_in_use, "absolute": device.is_absolute});
    Ok(desk::pointing_devices(session.machine()).enumerate().map(describe).collect())
}

pub(super) fn query_vnc(session: &mut Session) -> Result<Value> {
    let Some(server) = session.vnc() else { return Ok(json!({"enabled": false})) };
    let (family, host, service) = match server.address() {
        Address::Tcp { host, port } => {
            (if host.contains(':') { "ipv6" } else { "ipv4" }, host.as_str(), port.to_string())
        }
        Address::Unix(path) => ("unix", "", path.to_string_lossy().into()),
    };
    let auth = if server.asks_password() { "vnc" } else { "none" };
    Ok(json!({"enabled": true, "family": family, "host": host, "service": service, "auth": auth}))
}
