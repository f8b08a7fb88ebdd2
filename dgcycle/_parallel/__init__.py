"""Worker processes, and the dispatch of numbered calls to them or to a user's executor.

The pool is our own. The standard one breaks as a whole when a worker dies, cannot end a running
call, and runs the user's script again in every worker. loky 3.7 mends the last two. With one of
its executors per worker, and a pipe of ours to stop calls and to end orphans, it takes less
code. But it starts two tracker processes that outlive the run, and they warn of leaked
semaphores when the parent is killed.
"""
