# A lab: mend a C program, so that it prints the sum of its arguments.
#
#   berth template apply examples/build-lab.yaml
#   berth session --template build-lab
#
# Leaving the shell, `berth finish` or the end of the time has the work collected and graded. The nodes need cc.
name: build-lab
description: Mend a C program that adds numbers
session:
  lifecycle: {type: bounded, walltime: 2h}
variables: {level: easy}
health: test -e sum.c
pipelines:
  setup:
    - name: source
      run: |
        cat > sum.c <<'END'
        #include <stdio.h>
        #include <stdlib.h>

        int main(int count, char **words) {
            long sum = 0;
            for (int i = 1; i < count; i++)
                sum = atol(words[i]);
            printf("%ld\n", sum);
        }
        END
    - name: task
      run: echo 'Make sum.c print the sum of its arguments. Then type exit.' > README
    - name: hint
      run: echo 'Hint. Look closely at the assignment in the loop.' >> README
      needs: [task]
      skip_when: variables.level == 'hard'
  collect:
    - {name: compiler, run: cc --version > compiler.txt, optional: true}
  teardown:
    - {name: keep, run: 'cp sum.c "$BERTH_OUTPUTS"', optional: true}
evidence: [sum.c, compiler.txt]
rubric:
  - {name: compiles, run: cc -Wall -Werror -o sum sum.c, points: 2}
  - {name: adds, run: 'test "$(./sum 40 2)" = 42', points: 5, timeout: 10s}
  - {name: adds nothing, run: 'test "$(./sum)" = 0', points: 3, timeout: 10s}
