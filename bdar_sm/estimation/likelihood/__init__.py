"""Log-likelihoods, with their exact scores and Hessians."""
