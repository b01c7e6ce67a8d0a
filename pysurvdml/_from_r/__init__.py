"""The Python side of the R package `survdml`, which starts it as a process of its own.

R sends a request, and waits for the reply. Whenever the work needs R, for a `survey` design, a
SuperLearner wrapper or `mice`, this process asks the R session that is waiting. So no rpy2 is
needed, and neither process can crash the other.
"""
