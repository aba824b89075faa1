def largest_flow(run, truth):
    return abs(run.flows).max()
