//! Lends host registers, for the length of one trace, to the guest registers that it uses most.
//!
//! Between traces the same registers are always pinned. A loan costs two moves on the way in and up to two on the way
//! out, but none around a loop that stays in the trace.

use super::asm::{Asm, Host};
use super::effects::{read, written};
use super::frame::{Pins, slot};
use crate::code::Block;
use crate::uop::{Op, Reg, Size, Uop};

const MAX_LOANS: usize = 6;
/// What a loan costs, and what it costs to leave a register in memory for one op, in the same rough unit.
const LOAN_COST: f32 = 4.5;
const READ_COST: f32 = 0.6;
const WRITE_COST: f32 = 1.2;
/// The profile is too short to tell longer loops apart.
const MAX_ROUNDS: f32 = 16.0;

#[derive(Clone, Copy)]
struct Loan {
    host: Host,
    lender: Reg,
    borrower: Reg,
    is_written: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Loans([Option<Loan>; MAX_LOANS]);

/// What a run of a trace is likely to do.
pub(super) struct Forecast {
    /// For each register, what it would cost to keep it in memory for one round.
    cost: [f32; 256],
    is_written: [bool; 256],
    /// Each call to Rust ends the loans and makes them again.
    calls: f32,
    /// The chance that a round ends in a jump to the trace's own start.
    repeats: f32,
}

impl Forecast {
    pub fn of(blocks: &[&Block], uops: &[Uop]) -> Self {
        let mut forecast = Forecast { cost: [0.0; _], is_written: [false; _], calls: 0.0, repeats: 0.0 };
        let (head, mut reached) = (i32::from(blocks[0].bytes.start), 1.0);
        for (index, block) in blocks.iter().enumerate() {
            let ops = block.ops(uops);
            for Uop { op, .. } in ops {
                forecast.note(op, reached);
            }
            let after = i32::from(block.bytes.end);
            let ways = match ops[ops.len() - 1].op {
                Op::Branch { offset, .. } | Op::BranchOnBits { offset, .. } => {
                    let taken = (f32::from(block.jumps) + 0.5) / (f32::from(block.runs) + 1.0);
                    [(offset, taken), (after, 1.0 - taken)]
                }
                Op::Jump { offset, .. } => [(offset, 1.0), (after, 0.0)],
                Op::JumpTo { .. } => break,
                _ => [(after, 1.0), (after, 0.0)],
            };
            let chance = |place| ways.iter().filter(|way| way.0 == place).map(|way| way.1).sum::<f32>();
            forecast.repeats += reached * chance(head);
            reached *= blocks.get(index + 1).map_or(0.0, |next| chance(next.bytes.start.into()));
        }
        forecast
    }

    fn note(&mut self, op: &Op, reached: f32) {
        read(op).into_iter().flatten().for_each(|reg| self.cost[usize::from(reg.0)] += reached * READ_COST);
        for reg in written(op).into_iter().flatten().map(|reg| usize::from(reg.0)) {
            (self.cost[reg], self.is_written[reg]) = (self.cost[reg] + reached * WRITE_COST, true);
        }
        if matches!(op, Op::Call { .. }) {
            self.calls += reached;
        }
    }

    /// `hot` are the registers that may be in host registers at all.
    pub fn loans(&self, pins: &Pins, hot: &[Reg]) -> Loans {
        let rounds = 1.0 / (1.0 - self.repeats).max(1.0 / MAX_ROUNDS);
        let (cost, price) = (|reg: Reg| self.cost[usize::from(reg.0)], LOAN_COST * (1.0 / rounds + self.calls));
        let mut wanting: Vec<_> =
            hot.iter().copied().filter(|&reg| cost(reg) > price && pins.host(reg).is_none()).collect();
        let mut loans = Loans::default();
        if wanting.is_empty() {
            return loans;
        }
        let mut having: Vec<_> = hot.iter().filter_map(|&reg| Some((reg, pins.host(reg)?))).collect();
        wanting.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
        having.sort_by(|a, b| cost(a.0).total_cmp(&cost(b.0)));
        for ((borrower, (lender, host)), loan) in wanting.into_iter().zip(having).zip(&mut loans.0) {
            let is_written = self.is_written[usize::from(borrower.0)];
            *loan = (cost(borrower) - cost(lender) > price).then_some(Loan { host, lender, borrower, is_written });
        }
        loans
    }
}

/// The code of these leaves the scratch registers and the host's flags alone.
impl Loans {
    pub fn is_empty(&self) -> bool {
        self.0[0].is_none()
    }

    pub fn apply_to(&self, pins: &Pins) -> Pins {
        let mut pins = pins.clone();
        self.0.iter().flatten().for_each(|loan| pins.hand_over(loan.lender, loan.borrower));
        pins
    }

    pub fn begin(&self, asm: &mut Asm) {
        for loan in self.0.iter().flatten() {
            asm.store(Size::B8, slot(loan.lender), loan.host);
            asm.load(Size::B8, loan.host, slot(loan.borrower));
        }
    }

    pub fn end(&self, asm: &mut Asm) {
        for loan in self.0.iter().flatten() {
            if loan.is_written {
                asm.store(Size::B8, slot(loan.borrower), loan.host);
            }
            asm.load(Size::B8, loan.host, slot(loan.lender));
        }
    }
}
