//! berth's controller: state machine, scheduler, reconciler, relay and store.
