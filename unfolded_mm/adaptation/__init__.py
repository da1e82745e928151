"""Finding what is imperfect about the receiver and the devices, and correcting it for any estimator."""
