//! Replays a whole recording quietly and checks every hash.
//!
//! With an index, stretches between checkpoints are replayed in parallel. That proves as much as one pass: each
//! stretch starts from a state with the log's hashes, and the stretch before it must arrive at those same hashes.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use retake_machine::Step;

use crate::source::final_hash;
use crate::{Error, Settings, Source, Stretch, Survey};

/// Returns the final hash. `progress` is given the steps done and the steps to do.
pub fn verify(source: &Arc<Source>, settings: &Settings, progress: &dyn Fn(u64, u64)) -> Result<String, Error> {
    let work = |stretch: &mut Stretch<String>| {
        while stretch.advance(Step::MAX)? {}
        let hash = final_hash(&stretch.machine().hash());
        stretch.emit(hash);
        Ok(())
    };
    let mut hash = String::new();
    let mut report = |done, total| {
        progress(done, total);
        Continue(())
    };
    Survey::new(source.clone(), settings, None, None)?.run(work, &mut report, &mut |later| {
        hash = later;
        Continue(())
    })?;
    match source.recording.ending() {
        Some(ending) if ending.final_hash != hash => {
            Err(Error::Invalid { path: source.path.clone(), reason: format!("its final hash should be {hash}") })
        }
        _ => Ok(hash),
    }
}
