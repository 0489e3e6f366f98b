//! The state machine, as a table.

use berth_proto::api::State;

/// The states that may follow `state`.
pub(super) fn successors(state: State) -> &'static [State] {
    use State::{Cancelled, Collecting, Completed, Expired, Failed, Grading, Interrupted, Paused};
    use State::{Pending, Ready, Resuming, Running, Scheduled, Starting, Stopping};
    match state {
        Pending => &[Scheduled, Resuming, Stopping],
        Scheduled => &[Starting, Stopping],
        Starting => &[Ready, Stopping],
        // One that fails to resume keeps its workspace.
        Resuming => &[Ready, Paused, Pending, Stopping],
        Ready => &[Running, Collecting, Paused, Interrupted, Stopping],
        Running => &[Ready, Collecting, Paused, Interrupted, Stopping],
        Paused => &[Resuming, Pending, Stopping],
        Interrupted => &[Resuming, Pending, Stopping],
        Collecting => &[Grading, Stopping],
        Grading => &[Stopping],
        Stopping => &[Completed, Failed, Cancelled, Expired],
        Completed | Failed | Cancelled | Expired => &[],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_live_state_can_stop_and_only_stopping_ends() {
        for &state in State::ALL {
            let next = successors(state);
            assert_eq!(next.is_empty(), state.has_ended(), "{state}");
            assert_eq!(next.contains(&State::Stopping), !state.has_ended() && state != State::Stopping, "{state}");
            assert_eq!(next.iter().any(|next| next.has_ended()), state == State::Stopping, "{state}");
            assert!(
                state == State::Pending || State::ALL.iter().any(|&before| successors(before).contains(&state)),
                "{state}"
            );
        }
    }
}
