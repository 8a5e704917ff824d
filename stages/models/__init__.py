"""The fitted model as the stages store it, and running it on stored points tile by tile."""
