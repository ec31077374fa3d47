//! Checkpoints in memory, and restoring from them or from the index.
//!
//! A checkpoint's RAM is a two-level table of shared pages, so taking one costs the pages written since the last, and
//! restoring one costs the pages that differ. They thin out with distance from the current position: each step back
//! finds one nearby, and a jump of any length pays in proportion to it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use retake_machine::{Epoch, MAX_DRIVES, Machine, PAGE_SIZE, Page, SavedState, Step};
use retake_recording::{Slot, Store};

const LEAF_PAGES: usize = 256;
const MAX_CHECKPOINTS: usize = 64;

#[derive(Clone, Default)]
enum PageRef {
    #[default]
    Zero,
    Indexed(Slot),
    Copied(Rc<PageCopy>),
}

struct PageCopy {
    data: Page,
    _census: Rc<()>,
}

impl PartialEq for PageRef {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Zero, Self::Zero) => true,
            (Self::Indexed(a), Self::Indexed(b)) => a == b,
            (Self::Copied(a), Self::Copied(b)) => Rc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// A leaf that is absent holds zeros.
#[derive(Clone, Default)]
struct Table(BTreeMap<usize, Rc<[PageRef; LEAF_PAGES]>>);

impl Table {
    fn get(&self, number: usize) -> &PageRef {
        self.0.get(&(number / LEAF_PAGES)).map_or(&PageRef::Zero, |leaf| &leaf[number % LEAF_PAGES])
    }

    fn set(&mut self, number: usize, page: PageRef) {
        let leaf = self.0.entry(number / LEAF_PAGES).or_insert_with(|| Rc::new(std::array::from_fn(|_| PageRef::Zero)));
        Rc::make_mut(leaf)[number % LEAF_PAGES] = page;
    }

    fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = usize> + 'a {
        let changed = self.0.iter().filter(|(at, a)| other.0.get(at).is_none_or(|b| !Rc::ptr_eq(a, b)));
        let leaves = changed.chain(other.0.iter().filter(|(at, _)| !self.0.contains_key(at)));
        let numbers = leaves.flat_map(|(leaf, _)| leaf * LEAF_PAGES..(leaf + 1) * LEAF_PAGES);
        numbers.filter(|&number| self.get(number) != other.get(number))
    }
}

#[derive(Clone)]
pub(crate) struct Image {
    state: SavedState,
    pages: Table,
    /// Where its indexed pages lie.
    store: Option<Arc<Store>>,
}

impl Image {
    pub fn from_index(store: &Arc<Store>, checkpoint: &retake_recording::Checkpoint, pages: usize) -> Option<Self> {
        let state = ciborium::from_reader(&store.state(checkpoint).ok()?[..]).ok()?;
        let (mut table, layout) = (Table::default(), store.layout(checkpoint, pages).ok()?);
        // Memory and each overlay are rows of pages. Scattered numbers would take a leaf each.
        let most_leaves = 2 * (layout.page_count() / LEAF_PAGES + MAX_DRIVES + 1);
        for (number, slot) in layout.iter() {
            table.set(number, PageRef::Indexed(slot));
            if table.0.len() > most_leaves {
                return None;
            }
        }
        Some(Self { state, pages: table, store: Some(store.clone()) })
    }
}

pub(crate) struct Checkpoints {
    budget: u64,
    kept: BTreeMap<Step, Image>,
    /// What the machine's pages were in `epoch`.
    current: Table,
    store: Option<Arc<Store>>,
    epoch: Epoch,
    /// Has one more owner for each copied page that is alive.
    census: Rc<()>,
}

impl Checkpoints {
    pub fn new(budget: u64) -> Self {
        let current = Table::default();
        Self { budget, kept: BTreeMap::new(), current, store: None, epoch: Epoch::START, census: Rc::new(()) }
    }

    /// Drops every checkpoint, and all knowledge of the machine's pages.
    pub fn clear(&mut self) {
        *self = Self::new(self.budget);
    }

    /// The latest checkpoint at or before `step`.
    pub fn latest(&self, step: Step) -> Option<(Step, &Image)> {
        self.kept.range(..=step).next_back().map(|(&step, image)| (step, image))
    }

    /// Keeps the machine's present state, if the budget allows.
    pub fn take(&mut self, machine: &mut Machine) {
        let position = machine.position();
        let written = machine.pages_written_since(self.epoch);
        let needed = (written.len() * PAGE_SIZE) as u64;
        if self.kept.contains_key(&position) || needed > self.budget {
            return;
        }
        while self.kept.len() >= MAX_CHECKPOINTS || self.bytes() + needed > self.budget {
            let Some(victim) = least_useful(&self.kept.keys().copied().collect::<Vec<_>>(), position) else {
                return self.clear();
            };
            self.kept.remove(&victim);
        }
        for number in written {
            let Ok(data) = machine.read_page(number) else { return self.clear() };
            let copy = PageCopy { data: *data, _census: self.census.clone() };
            self.current.set(number, PageRef::Copied(Rc::new(copy)));
        }
        self.epoch = machine.new_epoch();
        let image = Image { state: machine.save(), pages: self.current.clone(), store: self.store.clone() };
        self.kept.insert(position, image);
    }

    /// Puts the machine into the state of `image`. If the index proves damaged, it is left in no state of use.
    pub fn restore(&mut self, machine: &mut Machine, image: &Image) -> Option<()> {
        let mut stale = machine.pages_written_since(self.epoch);
        stale.extend(self.current.differences(&image.pages));
        stale.sort_unstable();
        stale.dedup();
        let mut buffer = [0; PAGE_SIZE];
        for number in stale {
            let data = match image.pages.get(number) {
                PageRef::Zero => &[0; PAGE_SIZE],
                PageRef::Copied(copy) => &copy.data,
                PageRef::Indexed(slot) => image.store.as_ref()?.read_page(*slot, &mut buffer).ok().map(|()| &buffer)?,
            };
            machine.restore_page(number, data).ok()?;
        }
        machine.restore(&image.state).ok()?;
        (self.current, self.store, self.epoch) = (image.pages.clone(), image.store.clone(), machine.new_epoch());
        Some(())
    }

    fn bytes(&self) -> u64 {
        ((Rc::strong_count(&self.census) - 1) * PAGE_SIZE) as u64
    }
}

/// The checkpoint whose loss leaves the smallest gap, measured against its distance from `position`.
fn least_useful(steps: &[Step], position: Step) -> Option<Step> {
    let usefulness = |i: usize| {
        let before = if i == 0 { Step(0) } else { steps[i - 1] };
        let after = steps.get(i + 1).copied().unwrap_or(position.max(steps[i]));
        (after - before) as f64 / (steps[i].0.abs_diff(position.0) as f64 + 1.0)
    };
    (0..steps.len()).min_by(|&a, &b| usefulness(a).total_cmp(&usefulness(b))).map(|i| steps[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checkpoints_thin_out_with_distance() {
        let mut kept = Vec::new();
        for position in (1..=10_000).map(Step) {
            if kept.len() == MAX_CHECKPOINTS {
                let victim = least_useful(&kept, position).unwrap();
                kept.retain(|&step| step != victim);
            }
            kept.push(position);
        }
        for target in (1..10_000).map(Step) {
            let start = kept.iter().copied().rfind(|&step| step <= target).unwrap_or_default();
            assert!(target - start <= (Step(10_000) - target) / 2, "{target} starts from {start}");
        }
    }
}
