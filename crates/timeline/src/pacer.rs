//! Ties a live machine's clock to the wall's. A busy guest is never slowed: only idle waits take wall time, and
//! never more than their own length. Whatever is decided here reaches the machine as an input.

use std::time::{Duration, Instant};

use retake_machine::{Machine, Time};

use crate::Pacing;

/// How often the cost of a step is reconsidered.
const WINDOW: Duration = Duration::from_millis(250);
/// A slice or a wake-up that comes this late means that the host stalled.
const STALL: Duration = Duration::from_millis(100);
/// How many seconds the guest's clock may be owed or owe. Without `shift=auto`, only late wake-ups are made up for.
const MAX_LAG_ADJUSTING: f64 = 0.5;
const MAX_LAG_FIXED: f64 = 0.02;
/// Above this, timer interrupts would crowd out the guest's work on a slow host.
const MAX_STEP_COST: Time = Time::from_nanos(128);
/// The cost moves by at most this factor at once, and not at all by less than the other.
const MAX_FACTOR: f64 = 4.0;
const MIN_FACTOR: f64 = 1.125;

pub(crate) struct Pacer {
    pacing: Pacing,
    /// Seconds by which the guest's clock was behind the wall's, when they read `wall` and `guest`.
    lag: f64,
    wall: Instant,
    guest: Time,
    window: Window,
}

/// The running done since the cost was last reconsidered.
struct Window {
    opened: Instant,
    steps: u64,
    wall: Duration,
    guest: Time,
}

impl Window {
    fn new(opened: Instant) -> Self {
        Self { opened, steps: 0, wall: Duration::ZERO, guest: Time::ZERO }
    }
}

impl Pacer {
    /// Starts with the clocks in agreement, so a new pacer also forgets a pause.
    pub fn new(pacing: Pacing, wall: Instant, guest: Time) -> Self {
        Self { pacing, lag: 0.0, wall, guest, window: Window::new(wall) }
    }

    /// Notes a slice of `steps` steps, which ended when the clocks read `wall` and `guest`.
    pub fn ran(&mut self, steps: u64, wall: Instant, guest: Time) {
        let took = wall - self.wall;
        if took < STALL {
            self.window.steps += steps;
            self.window.wall += took;
            self.window.guest += guest - self.guest;
            self.note(took, wall, guest);
        } else {
            (self.wall, self.guest) = (wall, guest);
        }
    }

    /// When the idle wait that starts at the latest note and ends at `deadline` is over.
    pub fn wake_time(&self, deadline: Time) -> Instant {
        let span = (deadline - self.guest).as_duration().saturating_sub(self.owed());
        self.wall + if self.pacing.sleep { span } else { Duration::ZERO }
    }

    /// How much of that wait has passed at `now`.
    pub fn waited_so_far(&self, now: Instant) -> Time {
        Time::from_duration(now - self.wall + self.owed())
    }

    /// Notes an idle wait, which ended when the clocks read `wall` and `guest`.
    pub fn waited(&mut self, wall: Instant, guest: Time) {
        let (took, span) = (wall - self.wall, (guest - self.guest).as_duration());
        self.note(if took < span + STALL && self.pacing.sleep { took } else { span }, wall, guest);
    }

    /// A better cost for a step than `cost`, if one is due.
    pub fn new_step_cost(&mut self, cost: Time) -> Option<Time> {
        if !self.pacing.adjust_step_cost || self.wall - self.window.opened < WINDOW {
            return None;
        }
        let window = std::mem::replace(&mut self.window, Window::new(self.wall));
        // The clock of a mostly idle guest is kept by its waits.
        if window.wall * 5 < self.wall - window.opened || window.steps == 0 {
            return None;
        }
        // Aim to keep pace over the next window and to make up half of the lag. Port accesses have their own cost.
        let stepping = seconds(cost.times(window.steps));
        let wanted = window.wall.as_secs_f64() + self.lag / 2.0 - (seconds(window.guest) - stepping);
        let factor = (wanted / stepping).clamp(1.0 / MAX_FACTOR, MAX_FACTOR);
        let better = Time((cost.0 as f64 * factor).round() as u64).clamp(*Machine::STEP_COSTS.start(), MAX_STEP_COST);
        (better != cost && factor.max(1.0 / factor) >= MIN_FACTOR).then_some(better)
    }

    fn owed(&self) -> Duration {
        Duration::from_secs_f64(self.lag.max(0.0))
    }

    fn note(&mut self, took: Duration, wall: Instant, guest: Time) {
        let limit = if self.pacing.adjust_step_cost { MAX_LAG_ADJUSTING } else { MAX_LAG_FIXED };
        self.lag = (self.lag + took.as_secs_f64() - seconds(guest - self.guest)).clamp(-limit, limit);
        (self.wall, self.guest) = (wall, guest);
    }
}

fn seconds(span: Time) -> f64 {
    span.as_duration().as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLICE: Duration = Duration::from_millis(2);

    /// Simulates ten busy seconds, and returns the guest's clock and the number of changes.
    fn busy(pacing: Pacing, steps_per_slice: u64) -> (Time, usize) {
        let (mut wall, mut guest, mut cost, mut changes) = (Instant::now(), Time::ZERO, Time::from_nanos(1), 0);
        let mut pacer = Pacer::new(pacing, wall, guest);
        for _ in 0..5000 {
            (wall, guest) = (wall + SLICE, guest + cost.times(steps_per_slice));
            pacer.ran(steps_per_slice, wall, guest);
            if let Some(better) = pacer.new_step_cost(cost) {
                (cost, changes) = (better, changes + 1);
            }
        }
        (guest, changes)
    }

    #[test]
    fn the_cost_of_a_step_follows_the_hosts_speed() {
        for steps_per_slice in [100_000, 1_000_000, 8_000_000] {
            let (guest, changes) = busy(Pacing::default(), steps_per_slice);
            assert!((seconds(guest) - 10.0).abs() < 0.5, "{steps_per_slice}: {guest:?}");
            assert!((1..=20).contains(&changes), "{steps_per_slice}: {changes}");
        }
        assert_eq!(busy(Pacing { adjust_step_cost: false, sleep: true }, 100_000).1, 0);
    }

    #[test]
    fn a_wait_takes_its_own_length_after_a_stall_or_a_head_start() {
        for (wall, guest) in [(Duration::from_secs(9), Time::ZERO), (SLICE, Time::SECOND.times(9))] {
            let start = Instant::now();
            let mut pacer = Pacer::new(Pacing::default(), start, Time::ZERO);
            pacer.ran(1000, start + wall, guest);
            assert_eq!(pacer.wake_time(guest + Time::SECOND), start + wall + Duration::from_secs(1));
        }
    }

    #[test]
    fn a_late_wake_up_shortens_the_next_wait() {
        let start = Instant::now();
        let mut pacer = Pacer::new(Pacing::default(), start, Time::ZERO);
        pacer.waited(start + Duration::from_millis(1010), Time::SECOND);
        assert_eq!((pacer.wake_time(Time::SECOND.times(2)) - start + Duration::from_micros(1)).as_millis(), 2000);
    }
}
