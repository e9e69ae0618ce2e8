"""The paper's predictors. Each is one function that weighs a row of counts."""
