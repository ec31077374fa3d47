//! Page walks, and a TLB that is never out of date.

use retake_engine::Tier;
use retake_x86::Model;
use retake_x86::state::{cr0, cr4, efer};

use crate::board::{A20_PORT, Machine};
use crate::guest::*;

const READ_ONLY: u64 = 5;
const KERNEL_ONLY: u64 = 3;
const ACCESSED: u64 = 0x20;
const DIRTY: u64 = 0x40;
const LARGE: u64 = 0x80;
const NO_EXECUTE: u64 = 1 << 63;
const HIGH: u64 = 0xffff_8000_0000_0000;

fn with_data_page(mut guest: Guest, rights: u64) -> Guest {
    guest.map(DATA, DATA | rights);
    guest
}

#[test]
fn a_page_fault_gives_its_cause_and_sets_no_bits() {
    let (read, write): (Code, Code) = (code!(mov(eax, dword_ptr(DATA + 4))), code!(add(dword_ptr(DATA + 4), eax)));
    let cases = [
        (Guest::long(), 0, read, 0),
        (Guest::long(), 0, write, 2),
        (Guest::long(), READ_ONLY, write, 3),
        (Guest::long(), OPEN | 1 << 40, read, 9),
        (Guest::long().user(), 0, read, 4),
        (Guest::long().user(), KERNEL_ONLY, read, 5),
        (Guest::long().user(), READ_ONLY, write, 7),
    ];
    for (guest, rights, access, cause) in cases {
        let end = with_data_page(guest, rights).faults(access, PF, Some(cause));
        assert_eq!((end.cpu.system.cr2, end.get(entry_of(DATA), 8)), (DATA + 4, [DATA | rights]));
    }
}

#[test]
fn the_controls_decide_what_the_kernel_may_do() {
    let mut guest = with_data_page(Guest::long(), READ_ONLY);
    guest.emit(code!(mov(rax, cr0); btr(eax, 16); mov(cr0, rax); inc(dword_ptr(DATA)); bts(eax, 16); mov(cr0, rax)));
    assert_eq!(guest.faults(code!(inc(dword_ptr(DATA))), PF, Some(3)).get(DATA, 4), [1]);

    let fetch_fault = |guest: &Guest| {
        let caught = guest.then(code!(jmp(DATA))).run().caught();
        assert_eq!((caught.vector, caught.ip), (PF, DATA));
        caught.error_code
    };
    let mut guest = with_data_page(Guest::long(), OPEN | NO_EXECUTE).then(code!(mov(eax, dword_ptr(DATA))));
    assert_eq!(fetch_fault(&guest), Some(0x11));
    guest.cpu.system.efer &= !efer::NXE;
    assert_eq!(guest.run().caught().error_code, Some(9));

    let mut guest = Guest::long();
    [CODE, HANDLERS].into_iter().for_each(|page| guest.map(page, page | KERNEL_ONLY));
    guest.cpu.system.cr4 |= cr4::SMEP;
    assert_eq!(fetch_fault(&guest), Some(0x11));
}

#[test]
fn an_access_across_pages_faults_whole() {
    let mut guest = with_data_page(Guest::long(), 0).then(code!(mov(rax, -1i64)));
    let end = guest.faults(code!(mov(qword_ptr(DATA - 4), rax)), PF, Some(2));
    assert_eq!((end.cpu.system.cr2, end.get(DATA - 4, 4)), (DATA, [0]));
    guest.emit(code!(jmp(DATA - 2)));
    guest.at(DATA - 2, 64).emit(code!(mov(eax, 1)));
    let end = guest.run();
    assert_eq!((end.trapped(), end.cpu.system.cr2), ((PF, DATA - 2), DATA));
}

#[test]
fn accessed_and_dirty_bits_come_back_without_a_flush() {
    let entry = entry_of(DATA);
    let mut guest = Guest::long();
    guest.emit(code!(mov(eax, dword_ptr(DATA)); mov(rbx, qword_ptr(entry))));
    guest.emit(code!(mov(dword_ptr(DATA), eax); mov(rcx, qword_ptr(entry))));
    guest.emit(code!(and(byte_ptr(entry), 0x9f); mov(eax, dword_ptr(DATA)); mov(rdx, qword_ptr(entry))));
    guest.emit(code!(and(byte_ptr(PDPT), 0x9f); mov(dword_ptr(DATA), eax); mov(rsi, qword_ptr(entry))));
    let end = guest.completes();
    let (read, written) = (DATA | OPEN | ACCESSED, DATA | OPEN | ACCESSED | DIRTY);
    assert_eq!([RBX, RCX, RDX, RSI].map(|number| end.register(number)), [read, written, read, written]);
    assert_eq!(end.get(PDPT, 8), [DIRECTORY | OPEN | ACCESSED]);
    assert_eq!(end.get(entry_of(SPARE), 8), [SPARE | OPEN]);
}

#[test]
fn a_changed_entry_counts_from_the_next_instruction() {
    let mut guest = Guest::long();
    guest.put(SPARE, 8, &[2]);
    guest.emit(code!(mov(dword_ptr(DATA), 1); mov(dword_ptr(entry_of(DATA)), (SPARE | READ_ONLY) as u32)));
    guest.emit(code!(mov(ebx, dword_ptr(DATA))));
    assert_eq!(guest.faults(code!(mov(dword_ptr(DATA), 1)), PF, Some(3)).register(RBX), 2);

    let mut guest = Guest::long();
    let next = guest.emit(code!(mov(dword_ptr(entry_of(CODE)), (OTHER_CODE | OPEN) as u32)));
    guest.emit(code!(mov(ebx, 1)));
    guest.at(next - CODE + OTHER_CODE, 64).emit(code!(mov(ebx, 2)));
    assert_eq!(guest.run().register(RBX), 2);
}

#[test]
fn large_pages_map_what_the_model_claims() {
    let with_pages = |mut guest: Guest, extra: u64| {
        guest.put(DIRECTORY + 8, 8, &[LARGE | OPEN | extra]);
        guest.put(PDPT + 8, 8, &[LARGE | OPEN | extra]);
        guest
    };
    let (small, big): (Code, Code) = (code!(inc(byte_ptr(DATA + (2 << 20)))), code!(inc(byte_ptr(DATA + (1 << 30)))));
    let pat = 1 << 12;
    let end = with_pages(Guest::long(), pat).then(small).then(big).completes();
    assert_eq!((end.get(DATA, 1), end.get(PDPT + 8, 8)), ([2], [LARGE | OPEN | pat | ACCESSED | DIRTY]));
    assert_eq!(end.cpu.translate(&end.engine.core, (1 << 30) + 0x1234_5678), Some(0x1234_5678));
    with_pages(Guest::long(), 1 << 13).faults(small, PF, Some(11));
    with_pages(Guest::long_on(Model::Nehalem), 0).then(small).faults(big, PF, Some(11));
}

/// Two roots that map the bottom alike. `HIGH` is a 1 GiB page in the first, and what `second_pdpt` says in the other.
fn two_roots(second_pdpt: u64) -> Guest {
    let mut guest = Guest::long();
    for (root, pdpt) in [(PML4, SPARE + 0x1000), (SPARE, second_pdpt)] {
        guest.put(root, 8, &[PDPT | OPEN]);
        guest.put(root + 0x800, 8, &[pdpt | OPEN | ACCESSED]);
    }
    guest.put(SPARE + 0x1000, 8, &[LARGE | OPEN]);
    guest.then(code!(mov(rsi, HIGH + DATA); inc(byte_ptr(rsi)); mov(eax, SPARE as u32); mov(cr3, rax)))
}

#[test]
fn the_upper_half_follows_the_new_root() {
    let touch: Code = code!(inc(byte_ptr(rsi)));
    two_roots(SPARE + 0x2000).faults(touch, PF, Some(2));
    let shared = two_roots(SPARE + 0x1000).then(touch);
    for entry in [SPARE + 0x800, SPARE + 0x1000] {
        let end = shared.then(code!(mov(byte_ptr(entry), 0))).faults(touch, PF, Some(2));
        assert_eq!(end.get(DATA, 1), [2]);
    }
    let mut unaccessed = two_roots(SPARE + 0x1000).then(touch);
    unaccessed.put(SPARE + 0x800, 1, &[OPEN]);
    assert_eq!(unaccessed.completes().get(SPARE + 0x800, 1), [OPEN | ACCESSED]);
}

/// Roots that agree on the upper half, and roots that do not, take turns while their entries change.
#[test]
fn no_order_of_roots_and_changes_leaves_a_stale_translation() {
    const ROOTS: u64 = 4;
    const LOW: u64 = 1 << 39;
    let (root, pdpt) = (|number| SPARE + number * 0x1000, |number| SPARE + (ROOTS + 3 * number) * 0x1000);
    for seed in 1..40u64 {
        let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut below = |end: u64| {
            state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
            (state >> 33) % end
        };
        // Each tree of tables maps one page, whose first word is its own number.
        let (mut guest, mut page_of_tree) = (Guest::long().user(), [0, 1, 2]);
        let page = |number| pdpt(3) + number * 0x1000;
        for tree in 0..3 {
            guest.put(pdpt(tree), 8, &[(pdpt(tree) + 0x1000) | OPEN]);
            guest.put(pdpt(tree) + 0x1000, 8, &[(pdpt(tree) + 0x2000) | OPEN]);
            guest.put(pdpt(tree) + 0x2000, 8, &[page(tree) | OPEN]);
            guest.put(page(tree), 8, &[tree]);
        }
        let mut trees = [[0, 0], [1, 0], [0, 1], [2, 2]];
        for (number, [low, high]) in (0..).zip(trees) {
            guest.put(root(number), 8, &[PDPT | OPEN, pdpt(low) | OPEN | ACCESSED]);
            guest.put(root(number) + 0x800, 8, &[pdpt(high) | OPEN | ACCESSED]);
        }
        // Only a guest that has been in user mode gets a second view.
        let kernel = guest.emit(code!(int(0x40)));
        guest.handle(0x40, kernel, 0xee00);
        guest.emit(code!(mov(eax, root(0) as u32); mov(cr3, rax); mov(rsi, LOW); mov(rdi, HIGH)));
        let (mut current, mut expected) = (0, Vec::new());
        for turn in 0..60 {
            let (some_root, half, tree, other) = (below(ROOTS), below(2), below(3), below(3));
            match below(8) {
                0 => {
                    trees[some_root as usize][half as usize] = tree;
                    let (at, entry) = (root(some_root) + [8, 0x800][half as usize], pdpt(tree) | OPEN | ACCESSED);
                    guest.emit(code!(mov(dword_ptr(at), entry as u32)))
                }
                1 => {
                    page_of_tree[tree as usize] = other;
                    guest.emit(code!(mov(dword_ptr(pdpt(tree) + 0x2000), (page(other) | OPEN) as u32)))
                }
                _ => {
                    current = some_root as usize;
                    guest.emit(code!(mov(eax, root(some_root) as u32); mov(cr3, rax)))
                }
            };
            guest.emit(code!(mov(al, byte_ptr(rsi)); mov(ah, byte_ptr(rdi)); mov(word_ptr(DATA + 2 * turn), ax)));
            expected.extend(trees[current].map(|tree| page_of_tree[tree as usize]));
        }
        assert_eq!(guest.completes().get::<120>(DATA, 1).to_vec(), expected, "seed {seed}");
    }
}

#[test]
fn processors_that_share_an_engine_keep_their_own_address_spaces() {
    let guest = two_roots(SPARE + 0x2000);
    let mut other = guest.cpu.clone();
    other.system.cr3 = SPARE;
    let mut machine = Machine::new(&guest, Tier::EagerJit);
    machine.run(2, false);
    machine.cpu = other;
    assert_eq!(machine.finish().caught().vector, PF);
}

#[test]
fn tools_translate_without_a_trace() {
    let guest = with_data_page(Guest::long(), 0);
    let machine = Machine::new(&guest, Tier::Interpreter);
    let translated =
        [CODE + 5, DATA, CODE | 1 << 48].map(|address| machine.cpu.translate(&machine.engine.core, address));
    assert_eq!(translated, [Some(CODE + 5), None, None]);
    assert!(machine.engine.core.ram() == guest.ram);
}

fn paged(root: u64, controls: u64) -> Guest {
    let mut guest = Guest::protected();
    guest.emit(code!(mov(eax, root as u32); mov(cr3, eax); mov(eax, controls as u32); mov(cr4, eax)));
    guest.then(code!(mov(eax, cr0); or(eax, (cr0::PG | cr0::WP) as u32); mov(cr0, eax)))
}

#[test]
fn paging_with_32_bit_entries() {
    let mut guest = paged(SPARE, cr4::PSE);
    guest.put(SPARE, 4, &[LARGE | OPEN, (SPARE + 0x1000) | OPEN, LARGE | OPEN | 3 << 13, LARGE | OPEN | 1 << 21]);
    guest.put(SPARE + 0x1000, 4, &[0, DATA | OPEN]);
    guest.emit(code!(mov(dword_ptr(0x40_1008), 7); mov(ebx, dword_ptr(DATA + 8))));
    let end = guest.faults(code!(mov(eax, dword_ptr(0xc0_0000))), PF, Some(9));
    assert_eq!((end.register(RBX), end.get(SPARE + 0x1004, 4)), (7, [DATA | OPEN | ACCESSED | DIRTY]));
    assert_eq!(end.cpu.translate(&end.engine.core, 0x80_0010), Some(0x3_0000_0010));
    guest.emit(code!(and(byte_ptr(SPARE + 4), 0xfd)));
    guest.faults(code!(mov(dword_ptr(0x40_1008), 7)), PF, Some(3));
}

#[test]
fn pae_paging_follows_its_top_entries() {
    let root = SPARE + 0x20;
    let mut guest = paged(root, cr4::PAE);
    guest.put(root, 8, &[DIRECTORY | 1, 0, 0, DIRECTORY | 1]);
    guest.emit(code!(mov(esi, 0xc000_0000 + DATA as u32); inc(byte_ptr(esi)); mov(byte_ptr(root + 24), 0)));
    let end = guest.faults(code!(inc(byte_ptr(esi))), PF, Some(2));
    assert_eq!((end.get(DATA, 1), end.get(root, 8)), ([1], [DIRECTORY | 1]));
}

#[test]
fn the_a20_gate_wraps_addresses() {
    let mut guest = Guest::real();
    guest.emit(code!(mov(ax, 0xffff); mov(ds, ax); inc(byte_ptr(DATA + 0x10))));
    guest.emit(code!(mov(al, 0); out(A20_PORT, al); add(byte_ptr(DATA + 0x10), 2)));
    guest.emit(code!(mov(al, 2); out(A20_PORT, al); add(byte_ptr(DATA + 0x10), 4)));
    let end = guest.completes();
    assert_eq!((end.get(DATA, 1), end.get(DATA + (1 << 20), 1)), ([2], [5]));
}
