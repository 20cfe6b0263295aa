"""Short problems whose evidence is known, to see whether the errors that seqmc reports are true."""

from benchmarks.honesty import fixed, free

PROBLEMS = {build.__name__: build for build in (*fixed.PROBLEMS, *free.PROBLEMS)}
