//! Turns a client's keysyms into the keys of a US keyboard.

use std::collections::BTreeSet;

use super::Desktop;
use crate::keys::{self, CAPS_LOCK, LEFT_SHIFT, RIGHT_SHIFT};

/// Dropping it lets go of the keys that are still down.
pub struct Keyboard<'a> {
    desktop: &'a dyn Desktop,
    held: BTreeSet<u8>,
    /// Whether this client has switched Caps Lock on.
    caps_lock: bool,
}

impl<'a> Keyboard<'a> {
    pub fn new(desktop: &'a dyn Desktop) -> Self {
        Self { desktop, held: BTreeSet::new(), caps_lock: false }
    }

    pub fn key(&mut self, code: u8, down: bool) {
        let changed = if down { self.held.insert(code) } else { self.held.remove(&code) };
        self.caps_lock ^= code == CAPS_LOCK && down && changed;
        // A key that goes down again is repeating.
        if down || changed {
            self.desktop.key(code, down);
        }
    }

    pub fn keysym(&mut self, keysym: u32, down: bool) {
        let character = char::from_u32(keysym);
        let Some((code, shifted)) = character.and_then(keys::by_character) else {
            return keys::by_keysym(keysym).into_iter().for_each(|code| self.key(code, down));
        };
        // The client's layout may differ from ours, so Shift is put right for the press. It stays down with a letter
        // or a space, where it can only be meant.
        let shifts: Vec<u8> = [LEFT_SHIFT, RIGHT_SHIFT].into_iter().filter(|shift| self.held.contains(shift)).collect();
        let is_letter = character.is_some_and(|character| character.is_ascii_alphabetic());
        let needs_shift = shifted != (is_letter && self.caps_lock);
        let toggled = match (needs_shift, shifts.is_empty()) {
            (true, true) if down => vec![LEFT_SHIFT],
            (false, false) if down && !is_letter && character != Some(' ') => shifts,
            _ => Vec::new(),
        };
        toggled.iter().for_each(|&shift| self.desktop.key(shift, needs_shift));
        self.key(code, down);
        toggled.iter().for_each(|&shift| self.desktop.key(shift, !needs_shift));
    }
}

impl Drop for Keyboard<'_> {
    fn drop(&mut self) {
        self.held.iter().for_each(|&code| self.desktop.key(code, false));
    }
}
