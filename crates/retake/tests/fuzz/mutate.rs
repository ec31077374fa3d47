//! Small changes to sound inputs, which leave most of their structure alone.

use ciborium::Value;

use crate::Random;
use crate::guests::cbor as encode;

/// Words that mean something to one of the parsers of text. None names a command, a file or a host.
const FRAGMENTS: [&str; 30] = [
    "",
    " ",
    ",",
    ",,",
    "=",
    ":",
    ";",
    "-",
    "+",
    "0x",
    "0",
    ".",
    "(",
    ")",
    "\"",
    "'",
    "$",
    "*",
    "<<",
    "%",
    "~",
    "{",
    "]",
    "é",
    "\u{feff}",
    "\0",
    "1e400",
    "-1",
    "18446744073709551615",
    "18446744073709551616",
];

/// Does something once, or a few times.
pub fn few(random: &mut Random, mut change: impl FnMut(&mut Random)) {
    (0..=random.size(4)).for_each(|_| change(random));
}

/// Changes a number of any width and byte order. One that is not zero is likelier to be a field.
pub fn field(bytes: &mut [u8], random: &mut Random) {
    let size = random.pick(&[1, 2, 4, 4, 8, 8]);
    let mut place = || random.index(bytes.len() / size) * size;
    let places = [(); 16].map(|()| place());
    let is_set = |at: &usize| bytes.iter().skip(*at).take(size).any(|&byte| byte != 0);
    let at = places.into_iter().find(is_set).filter(|_| !random.one_in(4)).unwrap_or(places[0]);
    let (other, is_big_endian) = (bytes.get(places[15]..places[15] + size).map(<[u8]>::to_vec), random.one_in(2));
    let Some(field) = bytes.get_mut(at..at + size) else { return };
    if let Some(other) = other.filter(|_| random.one_in(6)) {
        return field.copy_from_slice(&other);
    }
    let reorder = |field: &mut [u8]| is_big_endian.then(|| field.reverse());
    reorder(field);
    let new = number(field.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)), random);
    field.copy_from_slice(&new.to_le_bytes()[..size]);
    reorder(field);
}

pub fn number(old: u64, random: &mut Random) -> u64 {
    let width = u64::MAX >> random.pick(&[0, 32, 48, 56]);
    match random.below(6) {
        0 => old.wrapping_add(random.below(9)).wrapping_sub(4),
        1 => old ^ 1 << random.size(64),
        2 => width - random.size(4),
        3 => random.size(300),
        _ => random.number() & width,
    }
}

/// Changes a field, or else the length.
pub fn bytes(bytes: &mut Vec<u8>, random: &mut Random) {
    let at = random.index(bytes.len());
    let piece = at..bytes.len().min(at + random.size(64) as usize);
    match random.below(12) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(piece)),
        2 => drop(bytes.splice(at..at, bytes[piece].repeat(1 + random.size(200) as usize))),
        _ => field(bytes, random),
    }
}

pub fn text(text: &mut String, random: &mut Random) {
    let at = text.floor_char_boundary(random.index(text.len() + 1));
    let end = text.floor_char_boundary(at + random.size(8) as usize);
    let new = match random.below(8) {
        0 => random.number().to_string(),
        1 => text[at..end].repeat(random.size(2000) as usize),
        2 => random.pick(&FRAGMENTS).repeat(random.size(300) as usize),
        _ => random.pick(&FRAGMENTS).into(),
    };
    text.replace_range(at..end, &new);
}

/// Fills a template: `#` is a number, `@` one in hexadecimal, and `‹a|b›` a choice. `addresses` are worth naming.
pub fn fill(template: &str, addresses: &[u64], random: &mut Random) -> String {
    let (mut text, mut rest) = (String::new(), template);
    while let Some(at) = rest.find(['#', '@', '‹']) {
        text += &rest[..at];
        let number = match random.below(4) {
            0 => random.number(),
            1 => random.pick(addresses).wrapping_add(random.size(32)),
            _ => random.size(64),
        };
        let (filling, after) = match rest[at..].split_at(rest.ceil_char_boundary(at + 1) - at) {
            ("#", after) => (number.to_string(), after),
            ("@", after) => (format!("{number:x}"), after),
            (_, inside) => {
                let (choices, after) = inside.split_once('›').unwrap();
                (fill(random.pick(&choices.split('|').collect::<Vec<_>>()), addresses, random), after)
            }
        };
        (text, rest) = (text + &filling, after);
    }
    text + rest
}

/// Changes one value in a CBOR document, or in one that it holds as bytes.
pub fn cbor(document: &mut Vec<u8>, random: &mut Random) {
    let mut rest = &document[..];
    match ciborium::from_reader(&mut rest) {
        Ok(mut root @ (Value::Map(_) | Value::Array(_) | Value::Text(_))) if rest.is_empty() => {
            value(&mut root, random);
            *document = encode(&root);
        }
        _ => bytes(document, random),
    }
}

pub fn value(node: &mut Value, random: &mut Random) {
    let stops = random.one_in(20);
    match node {
        Value::Map(fields) if !fields.is_empty() => {
            let index = random.index(fields.len());
            if stops { drop(fields.remove(index)) } else { value(&mut fields[index].1, random) }
        }
        Value::Array(items) if !items.is_empty() => {
            let index = random.index(items.len());
            match random.below(12) {
                0 => items.truncate(index),
                1 => items.extend(vec![items[index].clone(); 1 + random.size(300) as usize]),
                _ => value(&mut items[index], random),
            }
        }
        Value::Integer(old) if !stops => *old = number(i128::from(*old) as u64, random).into(),
        Value::Bool(flag) if !stops => *flag = !*flag,
        Value::Bytes(inner) if !stops => cbor(inner, random),
        Value::Text(inner) if !stops => text(inner, random),
        _ => {
            let number = Value::from(number(0, random));
            let list = Value::Array(vec![number.clone(); random.size(40) as usize]);
            let kinds = [number, list, Value::Null, Value::from(-1), Value::from(0.5), Value::from("x")];
            *node = kinds[random.size(6) as usize].clone();
        }
    }
}
