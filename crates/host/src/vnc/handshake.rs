//! The start of a connection: the protocol's version, and the password.

use std::io::{self, Write};
use std::str::FromStr;
use std::time::Duration;

use des::Des;
use des::cipher::{BlockCipherEncrypt, KeyInit};

use super::{Shared, read_bytes, violation};
use crate::{OptionError, Stream, lock};

const SECURITY_NONE: u8 = 1;
const SECURITY_VNC: u8 = 2;
const PASSED: u32 = 0;
const FAILED: u32 = 1;
/// Long enough for a person to type a password.
const PATIENCE: Duration = Duration::from_secs(120);
const DELAY_AFTER_A_WRONG_PASSWORD: Duration = Duration::from_millis(500);

/// Who may connect.
#[derive(Clone, Copy)]
pub enum Access {
    Open,
    /// Nobody, until a password is set.
    Locked,
    Password(Password),
}

/// One to eight bytes, which is all that the protocol takes.
#[derive(Clone, Copy)]
pub struct Password([u8; 8]);

impl FromStr for Password {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        let mut bytes = [0; 8];
        match bytes.get_mut(..text.len()) {
            Some(start) if !text.is_empty() => start.copy_from_slice(text.as_bytes()),
            _ => return Err(OptionError(format!("a VNC password has 1 to 8 bytes, not {}", text.len()))),
        }
        Ok(Self(bytes))
    }
}

impl Password {
    fn is_proved_by(self, mut challenge: [u8; 16], response: [u8; 16]) -> bool {
        // VNC numbers the bits of the key's bytes the other way round.
        let cipher = Des::new(&self.0.map(u8::reverse_bits).into());
        challenge.as_chunks_mut::<8>().0.iter_mut().for_each(|block| cipher.encrypt_block(block.into()));
        u128::from_ne_bytes(challenge) == u128::from_ne_bytes(response)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    V3_3,
    V3_7,
    V3_8,
}

/// Returns once the client has been admitted and has sent its `ClientInit`.
pub fn admit(shared: &Shared, stream: &mut Stream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"RFB 003.008\n")?;
    let version = match &read_bytes::<12>(stream)? {
        b"RFB 003.008\n" => Version::V3_8,
        b"RFB 003.007\n" => Version::V3_7,
        other if other.starts_with(b"RFB 003.") => Version::V3_3,
        _ => return Err(violation("this is not a VNC client")),
    };
    let security = if matches!(*lock(&shared.access), Access::Open) { SECURITY_NONE } else { SECURITY_VNC };
    if version == Version::V3_3 {
        stream.write_all(&u32::from(security).to_be_bytes())?;
    } else {
        stream.write_all(&[1, security])?;
        if read_bytes(stream)? != [security] {
            return refuse(stream, version, "that security type was not offered");
        }
    }
    if security == SECURITY_VNC {
        check_password(shared, stream, version)?;
    }
    if security == SECURITY_VNC || version == Version::V3_8 {
        stream.write_all(&PASSED.to_be_bytes())?;
    }
    let [_wants_to_share] = read_bytes(stream)?;
    stream.set_read_timeout(None)
}

fn check_password(shared: &Shared, stream: &mut Stream, version: Version) -> io::Result<()> {
    let mut challenge = [0; 16];
    getrandom::fill(&mut challenge)?;
    stream.write_all(&challenge)?;
    let response = read_bytes(stream)?;
    let _turn = lock(&shared.turnstile);
    let reason = match *lock(&shared.access) {
        Access::Password(password) if password.is_proved_by(challenge, response) => return Ok(()),
        Access::Password(_) => "wrong password",
        Access::Open | Access::Locked => "the server's password has not been set yet",
    };
    std::thread::sleep(DELAY_AFTER_A_WRONG_PASSWORD);
    refuse(stream, version, reason)
}

fn refuse(stream: &mut Stream, version: Version, reason: &str) -> io::Result<()> {
    stream.write_all(&FAILED.to_be_bytes())?;
    if version == Version::V3_8 {
        stream.write_all(&[&(reason.len() as u32).to_be_bytes(), reason.as_bytes()].concat())?;
    }
    Err(violation(reason))
}
