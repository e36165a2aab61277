"""One module for each verb. Heavy imports wait inside the function, so that help is quick."""
