use super::*;

const KEY: SandboxKey = SandboxKey { session: 1, run: 9 };

/// A ready sandbox, started at time 0 with a grace of 30 s.
fn ready(walltime: Span) -> Registry {
    let mut registry = Registry::new("n1".into());
    let spec =
        wire::Sandbox { nodes: vec!["n1".into()], deadline_ms: walltime.0, grace_ms: 30_000, ..Default::default() };
    registry.start(KEY, spec, Time(0));
    registry.built(KEY, Ok(()), Time(0));
    actions(&mut registry);
    registry
}

fn actions(registry: &mut Registry) -> Vec<Effect> {
    std::iter::from_fn(|| registry.poll()).filter(|effect| !matches!(effect, Effect::Send(_))).collect()
}

fn next(registry: &mut Registry) -> (u64, Vec<Effect>) {
    let at = registry.next_timer().unwrap();
    registry.tick(at);
    (at.0 / 1000, actions(registry))
}

#[test]
fn walltime_warns_twice_then_gives_the_whole_grace() {
    let mut registry = ready(Span::minutes(60));
    let notice = |text: &str| vec![Effect::Notice(KEY, text.into())];
    assert_eq!(next(&mut registry), (3000, notice("Warning: walltime ends in 10 minutes.")));
    assert_eq!(next(&mut registry), (3540, notice("Warning: walltime ends in 1 minute.")));
    assert_eq!(next(&mut registry), (3600, vec![Effect::Terminate(KEY)]));
    assert_eq!(next(&mut registry), (3630, vec![Effect::Kill(KEY)]));
    assert_eq!(next(&mut registry), (3640, vec![Effect::Kill(KEY)]));
    assert_eq!(registry.entries[&KEY].status(KEY).phase(), Phase::Stuck);
}

#[test]
fn an_extension_brings_the_warnings_back() {
    let mut registry = ready(Span::minutes(5));
    assert_eq!(next(&mut registry).0, 240);
    registry.set_deadline(KEY, Span::minutes(20).0, Time(250_000));
    assert_eq!(next(&mut registry).0, 600);
}

#[test]
fn the_last_exit_code_waits_until_the_end_is_stored() {
    let mut registry = ready(Span(0));
    let exit = ending(Cause::Exited, "exited", Time(1));
    registry.spawned(KEY);
    registry.spawned(KEY);
    assert!(registry.exited(KEY, exit.clone(), Time(1)));
    assert!(!registry.exited(KEY, exit.clone(), Time(1)));
    registry.emptied(KEY, Time(1));
    registry.dismantled(KEY, true, Time(1));
    let serial = registry.entries[&KEY].serial;
    registry.settle(KEY, serial - 1);
    assert_eq!(actions(&mut registry), [Effect::Terminate(KEY), Effect::Dismantle(KEY)]);
    registry.settle(KEY, serial);
    assert_eq!(actions(&mut registry), [Effect::Release(KEY, Some(exit)), Effect::Forget(KEY)]);
}

#[test]
fn after_a_hang_up_the_sandbox_lives_while_any_process_does() {
    let mut registry = ready(Span(0));
    for cause in [Cause::HungUp, Cause::Exited] {
        registry.spawned(KEY);
        registry.exited(KEY, ending(cause, "", Time(1)), Time(1));
        assert_eq!((actions(&mut registry), registry.watched()), (vec![], vec![(KEY, false)]));
    }
    registry.emptied(KEY, Time(2));
    assert_eq!(actions(&mut registry), [Effect::Terminate(KEY)]);
}
