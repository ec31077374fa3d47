//! The transcendental functions against values from `bc -l` at 90 digits, rounded to nearest, with angles first
//! reduced by the 66-bit π. Recordings depend on every bit of these functions, so there is no tolerance.

use retake_softfloat::{Env, F80};

fn check(function: fn(F80, &mut Env) -> F80, cases: [(u128, u128); 4]) {
    let decode = |bits: u128| F80 { significand: bits as u64, sign_exponent: (bits >> 64) as u16 };
    for (operand, expected) in cases {
        assert_eq!(function(decode(operand), &mut Env::default()), decode(expected), "of {operand:x}");
    }
}

#[test]
fn exp2_minus_1() {
    check(
        F80::exp2_minus_1,
        [
            (0x3ffe_c8dbac252265b1f5, 0x3ffe_b8fd6cb8edd2e0bd),
            (0xbffe_e6b09f18d8f16adf, 0xbffd_edd75f221620c995),
            (0x3ffa_8813e268c386bbc4, 0x3ff9_bed51f06f341f39a),
            (0xbfd7_8f17f5c4414c343c, 0xbfd6_c65eadfb9dbb414e),
        ],
    );
}

#[test]
fn log2() {
    check(
        |x, env| x.log2_times(F80::ONE, env),
        [
            (0x3ffe_e16737a27ed4d57b, 0xbffc_bc0b09f1fe526142),
            (0x3fff_bc7288307311d8a3, 0x3ffe_8eda44a70c483f49),
            (0x3fe1_b0973b4ba6cecc1b, 0xc003_ec492eee9d0c607c),
            (0x4031_9adfcc96c9e9c616, 0x4004_c9198d5287d48750),
        ],
    );
}

#[test]
fn log2_plus_1() {
    check(
        |x, env| x.log2_plus_1_times(F80::ONE, env),
        [
            (0x3ffc_be72164118072e8c, 0x3ffc_fbfcf9d02092dcfb),
            (0xbffc_f25836730741c7a8, 0xbffd_c77b19920368c19f),
            (0x3ff6_b1e54146d5f4b3b2, 0x3ff7_802690b49b3ce0ef),
            (0xbfcd_cdc0873b6ec9d286, 0xbfce_946b3299221d8897),
        ],
    );
}

#[test]
fn atan() {
    check(
        |x, env| x.atan2(F80::ONE, env),
        [
            (0x3ffd_e23238acc324c985, 0x3ffd_d4fe9d524cda3cc2),
            (0xbffe_d9110d2c008a05a6, 0xbffe_b40a5e3399c744e8),
            (0x3fff_a2171ea17204e52d, 0x3ffe_e7023bd5d7746cb4),
            (0xc013_e6a23f1ab8b6d8fe, 0xbfff_c90fd63181896cda),
        ],
    );
}

#[test]
fn sin() {
    check(
        |x, env| x.sin(env).unwrap(),
        [
            (0x3feb_cbaaea603a902931, 0x3feb_cbaaea603a3a3893),
            (0xbfff_8d15c78ff1fd42a2, 0xbffe_e4683a241175d623),
            (0x4003_a8a188c9e6c3f339, 0x3ffe_ca7843c3dcda4d21),
            (0xc03d_82db737107d4bedc, 0xbffd_ff09e11d2e1545bb),
        ],
    );
}

#[test]
fn cos() {
    check(
        |x, env| x.cos(env).unwrap(),
        [
            (0x3feb_d32453ee06839eb9, 0x3ffe_fffffffffea3b631),
            (0xbfff_812da09f8a9a021e, 0x3ffe_88542333236bf10c),
            (0x4003_f0cc456cf06c144a, 0x3ffd_80f50b295f9c9d4d),
            (0xc03d_d7deb3fc619699cf, 0x3ff8_d077798a1ee13fb4),
        ],
    );
}

#[test]
fn tan() {
    check(
        |x, env| x.tan(env).unwrap(),
        [
            (0x3feb_fc09862137730edf, 0x3feb_fc09862138b8c8cb),
            (0xbfff_dce8bcf06c0fd4f5, 0x4001_ccb858201af668f9),
            (0x4003_c3895c5e076f3787, 0xbffe_d39324f872a69a05),
            (0xc03d_e1c0f44738c0c8fd, 0xbfff_92488ea6b006f6e6),
        ],
    );
}
