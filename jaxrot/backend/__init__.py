"""What exists because of XLA or the machine. Nothing here knows a policy.

Why a run is fast on a CPU:

- The random generator is written out, and noise is drawn 64 steps at a time. The processor's vector
  instructions then work on it. All values of ϱ in a batch share one seed's noise.
- Each run holds a spare arm. Most steps need not draw one.
- Branches ask whether *any* run of the batch needs them. Under `vmap`, a branch for each run would
  take both sides.
- Batches have 64 to 256 seeds, or 32 with other compiler options. The compiler does not vectorise a
  shorter loop.
- Runs with a long history go 32 at a time. A wider batch would miss the cache at every step.
- Runs with many slots go one at a time, and so do a few runs of any policy. A CPU is slow to read
  another slot for each run of a batch, and an empty lane costs as much as a full one.
- SSUCB works out when one arm's index will overtake another's. Between its pulls, an arm's index
  rises at a known rate. So most arms need not be looked at in a step.
- Blackbox keeps its indices in a binary tree. Only the pulled arm's index changes, so a step
  compares one arm on each level.
- Elimination removes arms behind a branch. The processor can then begin the next step before it has
  the reward.
- The horizon is traced in the main loop. Horizons share its compilation.
- The engine has only two levels of loops. Each level adds to the time to compile.
- One thread for each core. A compiled loop uses one core.
"""
