"""The business cases of `vpp study`, one for each paper that the product draws on."""
