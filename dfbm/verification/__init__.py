"""`verify`: a test of the hypothesis that some paths follow a Gaussian law.

Before the pass over the paths:

    hypothesis         the law that is claimed, and its marginals, which are tested one by one
    differences        its covariances, with bounds on their rounding errors
    conditional_law    those covariances given some observations
    resolution         what rounding has done to the recorded values
    design             the times to compare, and the matrix that whitens the values there

In the pass:

    sums               what is summed over the samples of each chunk
    conditioned_paths  taking the conditional mean off
    per_sample_hurst   standardising each sample by the law of its own H

After the pass:

    statistics         the sums beside their expected values
    scores             tail probabilities, as z-scores
    checks             the tests of one marginal
    correlation        the test between components
    power              the least errors that would have been caught
    diagnosis          the likely cause of a failure, with `failure` and `alternatives`
    verdicts           the outcome for each marginal
    report             all the outcomes, for people and programs
"""
