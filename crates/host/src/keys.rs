//! The keys of a PC keyboard with the US layout: by QEMU's names, by X11 keysym, and by the character that they type.
//!
//! Codes are those of [`Input::Key`](retake_machine::Input::Key).

pub const LEFT_SHIFT: u8 = 0x2a;
pub const RIGHT_SHIFT: u8 = 0x36;
pub const CAPS_LOCK: u8 = 0x3a;

/// Runs of keys with consecutive codes: the first code, and what they type without and with Shift.
const ROWS: [(u8, &str, &str); 5] = [
    (0x02, "1234567890-=", "!@#$%^&*()_+"),
    (0x10, "qwertyuiop[]", "QWERTYUIOP{}"),
    (0x1e, "asdfghjkl;'`", "ASDFGHJKL:\"~"),
    (0x2b, "\\zxcvbnm,./", "|ZXCVBNM<>?"),
    (0x39, " ", ""),
];

/// The keys that are not called by their letter or digit, with their keysyms unless they type a character.
#[rustfmt::skip]
const NAMED: &[(&str, u8, &[u32])] = &[
    ("minus", 0x0c, &[]), ("equal", 0x0d, &[]), ("bracket_left", 0x1a, &[]), ("bracket_right", 0x1b, &[]),
    ("semicolon", 0x27, &[]), ("apostrophe", 0x28, &[]), ("grave_accent", 0x29, &[]), ("backslash", 0x2b, &[]),
    ("comma", 0x33, &[]), ("dot", 0x34, &[]), ("slash", 0x35, &[]), ("less", 0x56, &[]), ("<", 0x56, &[]),
    ("spc", 0x39, &[0xff80]), ("esc", 0x01, &[0xff1b]), ("backspace", 0x0e, &[0xff08]),
    ("tab", 0x0f, &[0xff09, 0xfe20]), ("ret", 0x1c, &[0xff0d]),

    ("shift", LEFT_SHIFT, &[0xffe1]), ("shift_r", RIGHT_SHIFT, &[0xffe2]),
    ("ctrl", 0x1d, &[0xffe3]), ("ctrl_r", 0x9d, &[0xffe4]),
    ("alt", 0x38, &[0xffe9, 0xffe7]), ("alt_r", 0xb8, &[0xffea, 0xffe8]), ("altgr", 0xb8, &[0xfe03, 0xff7e]),
    ("meta_l", 0xdb, &[0xffeb]), ("meta_r", 0xdc, &[0xffec]), ("compose", 0xdd, &[0xff20]), ("menu", 0xdd, &[0xff67]),
    ("caps_lock", CAPS_LOCK, &[0xffe5]), ("num_lock", 0x45, &[0xff7f]), ("scroll_lock", 0x46, &[0xff14]),
    ("print", 0xb7, &[0xff61]), ("sysrq", 0x54, &[0xff15]), ("pause", 0xc6, &[0xff13, 0xff6b]),

    ("f1", 0x3b, &[0xffbe]), ("f2", 0x3c, &[0xffbf]), ("f3", 0x3d, &[0xffc0]), ("f4", 0x3e, &[0xffc1]),
    ("f5", 0x3f, &[0xffc2]), ("f6", 0x40, &[0xffc3]), ("f7", 0x41, &[0xffc4]), ("f8", 0x42, &[0xffc5]),
    ("f9", 0x43, &[0xffc6]), ("f10", 0x44, &[0xffc7]), ("f11", 0x57, &[0xffc8]), ("f12", 0x58, &[0xffc9]),

    ("home", 0xc7, &[0xff50]), ("left", 0xcb, &[0xff51]), ("up", 0xc8, &[0xff52]), ("right", 0xcd, &[0xff53]),
    ("down", 0xd0, &[0xff54]), ("pgup", 0xc9, &[0xff55]), ("pgdn", 0xd1, &[0xff56]), ("end", 0xcf, &[0xff57]),
    ("insert", 0xd2, &[0xff63]), ("delete", 0xd3, &[0xffff]),

    ("kp_0", 0x52, &[0xffb0, 0xff9e]), ("kp_1", 0x4f, &[0xffb1, 0xff9c]), ("kp_2", 0x50, &[0xffb2, 0xff99]),
    ("kp_3", 0x51, &[0xffb3, 0xff9b]), ("kp_4", 0x4b, &[0xffb4, 0xff96]), ("kp_5", 0x4c, &[0xffb5, 0xff9d]),
    ("kp_6", 0x4d, &[0xffb6, 0xff98]), ("kp_7", 0x47, &[0xffb7, 0xff95]), ("kp_8", 0x48, &[0xffb8, 0xff97]),
    ("kp_9", 0x49, &[0xffb9, 0xff9a]), ("kp_decimal", 0x53, &[0xffae, 0xff9f]), ("kp_comma", 0x7e, &[0xffac]),
    ("kp_multiply", 0x37, &[0xffaa]), ("asterisk", 0x37, &[]), ("kp_add", 0x4e, &[0xffab]),
    ("kp_subtract", 0x4a, &[0xffad]), ("kp_divide", 0xb5, &[0xffaf]), ("kp_enter", 0x9c, &[0xff8d]),
    ("kp_equals", 0x59, &[0xffbd]),

    ("ro", 0x73, &[]), ("yen", 0x7d, &[]), ("henkan", 0x79, &[0xff23]), ("muhenkan", 0x7b, &[0xff22]),
    ("katakanahiragana", 0x70, &[0xff27]), ("power", 0xde, &[]), ("sleep", 0xdf, &[]), ("wake", 0xe3, &[]),
    ("audiomute", 0xa0, &[0x1008_ff12]), ("volumedown", 0xae, &[0x1008_ff11]), ("volumeup", 0xb0, &[0x1008_ff13]),
    ("audioplay", 0xa2, &[0x1008_ff14]), ("audiostop", 0xa4, &[0x1008_ff15]), ("audioprev", 0x90, &[0x1008_ff16]),
    ("audionext", 0x99, &[0x1008_ff17]),
];

/// The key that types a character, and whether that takes Shift.
pub fn by_character(character: char) -> Option<(u8, bool)> {
    ROWS.iter().find_map(|&(first, plain, shifted)| {
        let within = |row: &str, shift| row.find(character).map(|index| (first + index as u8, shift));
        within(plain, false).or_else(|| within(shifted, true))
    })
}

/// The key that QEMU's monitor and QMP call `name`.
pub fn by_name(name: &str) -> Option<u8> {
    match name.as_bytes() {
        &[character @ (b'a'..=b'z' | b'0'..=b'9')] => by_character(character.into()).map(|(code, _)| code),
        _ => NAMED.iter().find(|(known, ..)| *known == name).map(|&(_, code, _)| code),
    }
}

/// The key of a keysym that is not a character.
pub fn by_keysym(keysym: u32) -> Option<u8> {
    NAMED.iter().find(|(.., keysyms)| keysyms.contains(&keysym)).map(|&(_, code, _)| code)
}
