use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::*;

const START: &str = "name: lab\nvariables: {level: easy}\npipelines:\n  setup:\n    - {name: a, run: x}\n";

#[test]
fn a_complaint_names_its_line() {
    for (rest, complaint) in [
        ("    - name: b\n      run: x\n      needs: [c]\n", "line 8: the step b needs c, which is unknown"),
        (
            "    - {name: d, run: x, needs: b}\n    - {name: b, run: x, needs: [b]}\n",
            "line 7: the step b is part of a cycle",
        ),
        ("    - {name: a, run: x}\n", "line 6: there are two steps named a"),
        ("    - {name: b}\n", "line 6: the step b needs `run`"),
        ("    - name: b\n      run: x\n      timeout: soon\n", "line 8: pipelines.setup[1].timeout: "),
        ("    - name: b\n      rnu: x\n", "line 7: unknown key `pipelines.setup[1].rnu`"),
        ("    - {name: b, run: x, skip_when: 'level =='}\n", "line 6: the skip_when of b is a bad expression"),
        ("    - {name: b, run: x, skip_when: variables.levl}\n", "variables.levl is unknown"),
        ("    - {name: b, run: x, skip_when: variables.level | nope}\n", "line 6: the skip_when"),
        ("    - {name: b, run: x, skip_when: steps.a.failed}\n", "add it to `needs`"),
        ("evidence:\n  - ok\n  - ../x\n", "line 8: the evidence"),
        ("warm: [\n", "line 6"),
    ] {
        let why = parse(&format!("{START}{rest}")).unwrap_err();
        assert!(why.contains(complaint), "{rest}: {why}");
    }
}

#[test]
fn text_stays_as_it_was_written() {
    let template =
        parse("name: 1.10\nvariables: {a: 1.10, b: no, c: 3, d: true, e: '3'}\nrubric: [{name: 1, run: true}]")
            .unwrap();
    assert_eq!(json!(template.variables), json!({"a": "1.10", "b": "no", "c": 3, "d": true, "e": "3"}));
    assert_eq!([&template.name, &template.rubric[0].name, &template.rubric[0].run], ["1.10", "1", "true"]);
    assert_eq!(parse(&json!(template).to_string()).unwrap(), template);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn steps_are_ordered_unless_one_needs_itself(needs in prop::collection::vec(prop::collection::vec(0..6usize, 0..2), 6)) {
        let step = |(name, needs): (usize, &Vec<usize>)| StepPlan { name: name.to_string(), needs: needs.iter().map(usize::to_string).collect(), ..StepPlan::default() };
        let steps: Vec<_> = needs.iter().enumerate().map(step).collect();
        let needs_itself = |start: usize| std::iter::successors(Some(start), |&at| needs[at].first().copied()).skip(1).take(6).any(|at| at == start);
        match ordered(&steps) {
            Err(index) => prop_assert!(needs_itself(index)),
            Ok(order) => {
                prop_assert_eq!(order.len(), 6);
                prop_assert!((0..6).all(|at| order[at].needs.iter().all(|need| order[..at].iter().any(|step| step.name == *need))));
            }
        }
    }

    #[test]
    fn no_expression_panics(text in "([a-z0-9.()\\[\\]|'=<*~ -]|variables\\.level| and | if ){0,12}") {
        let parsed = parse(&format!("{START}    - {}\n", json!({"name": "b", "run": "x", "skip_when": text})));
        prop_assert!(parsed.err().is_none_or(|why| why.starts_with("line 6: ")));
    }
}
