//! The rounds of AES, SHA-1 and SHA-256.

use retake_engine::uop::Size;

use super::lanes::{build, lane};
use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::word::Word;

/// A product in the field of AES.
const fn times(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        (a, b) = ((a << 1) ^ ((a >> 7) * 0x1b), b >> 1);
    }
    product
}

/// The S-box and its inverse. Powers of 3 run through the field, and powers of 0xf6 through their reciprocals.
const SUBSTITUTIONS: [[u8; 256]; 2] = {
    let (mut forward, mut inverse) = ([0x63; 256], [0; 256]);
    let (mut value, mut reciprocal, mut count) = (1, 1u8, 0);
    while count < 255 {
        let r = reciprocal;
        let mixed = r ^ r.rotate_left(1) ^ r.rotate_left(2) ^ r.rotate_left(3) ^ r.rotate_left(4) ^ 0x63;
        (forward[value as usize], inverse[mixed as usize]) = (mixed, value);
        (value, reciprocal, count) = (times(value, 3), times(reciprocal, 0xf6), count + 1);
    }
    [forward, inverse]
};

pub(super) fn aes(exec: &mut Exec, word: Word) -> Result {
    let inverse = usize::from(word.bit(12));
    let result: [u8; 16] = if word.bit(13) {
        let (state, weights) = (exec.v(word.n()).to_le_bytes(), [[2, 3, 1, 1], [14, 11, 13, 9]][inverse]);
        std::array::from_fn(|at| (0..4).fold(0, |sum, row| sum ^ times(state[at & 12 | (at + row) & 3], weights[row])))
    } else {
        let (state, stride) = ((exec.v(word.d()) ^ exec.v(word.n())).to_le_bytes(), [5, 13][inverse]);
        std::array::from_fn(|at| SUBSTITUTIONS[inverse][usize::from(state[at * stride % 16])])
    };
    exec.set_v(word.d(), u128::from_le_bytes(result));
    Ok(())
}

fn words(vector: u128) -> [u32; 4] {
    std::array::from_fn(|index| lane(vector, Size::B4, index) as u32)
}

fn vector(words: [u32; 4]) -> u128 {
    build(Size::B4, 4, |index| words[index].into())
}

fn choose(x: u32, y: u32, z: u32) -> u32 {
    x & y | !x & z
}

fn majority(x: u32, y: u32, z: u32) -> u32 {
    x & y | (x | y) & z
}

fn sum<const N: usize>(terms: [u32; N]) -> u32 {
    terms.into_iter().fold(0, u32::wrapping_add)
}

fn sha1_rounds(state: [u32; 4], mut e: u32, schedule: [u32; 4], mix: fn(u32, u32, u32) -> u32) -> [u32; 4] {
    schedule.into_iter().fold(state, |[a, b, c, d], w| {
        [sum([a.rotate_left(5), mix(b, c, d), std::mem::replace(&mut e, d), w]), a, b.rotate_left(30), c]
    })
}

fn sha256_rounds(halves: [[u32; 4]; 2], schedule: [u32; 4]) -> [[u32; 4]; 2] {
    let spread = |x: u32, by: [u32; 3]| by.into_iter().fold(0, |all, by| all ^ x.rotate_right(by));
    schedule.into_iter().fold(halves, |[[a, b, c, d], [e, f, g, h]], w| {
        let t = sum([h, spread(e, [6, 11, 25]), choose(e, f, g), w]);
        [[sum([t, spread(a, [2, 13, 22]), majority(a, b, c)]), a, b, c], [sum([d, t]), e, f, g]]
    })
}

pub(super) fn sha_three(exec: &mut Exec, word: Word) -> Result {
    let [d, n, m] = [word.d(), word.n(), word.m()].map(|register| words(exec.v(register)));
    let result = match word.bits(14, 12) {
        0 => sha1_rounds(d, n[0], m, choose),
        1 => sha1_rounds(d, n[0], m, |x, y, z| x ^ y ^ z),
        2 => sha1_rounds(d, n[0], m, majority),
        3 => words(vector([d[2], d[3], n[0], n[1]]) ^ vector(d) ^ vector(m)),
        4 => sha256_rounds([d, n], m)[0],
        5 => sha256_rounds([n, d], m)[1],
        6 => {
            let sigma = |x: u32| x.rotate_right(17) ^ x.rotate_right(19) ^ x >> 10;
            let (first, second) = (sum([d[0], n[1], sigma(m[2])]), sum([d[1], n[2], sigma(m[3])]));
            [first, second, sum([d[2], n[3], sigma(first)]), sum([d[3], m[0], sigma(second)])]
        }
        _ => return Err(Fault::UNDEFINED),
    };
    exec.set_v(word.d(), vector(result));
    Ok(())
}

pub(super) fn sha_two(exec: &mut Exec, word: Word) -> Result {
    let (d, n) = (exec.v(word.d()), exec.v(word.n()));
    let result = match word.bits(13, 12) {
        0 => [(n as u32).rotate_left(30), 0, 0, 0],
        1 => {
            let [a, b, c, d] = words(d ^ n >> 32).map(|x| x.rotate_left(1));
            [a, b, c, d ^ a.rotate_left(1)]
        }
        2 => {
            let sigmas = words(d >> 32 | n << 96).map(|x| x.rotate_right(7) ^ x.rotate_right(18) ^ x >> 3);
            std::array::from_fn(|index| sum([words(d)[index], sigmas[index]]))
        }
        _ => return Err(Fault::UNDEFINED),
    };
    exec.set_v(word.d(), vector(result));
    Ok(())
}
