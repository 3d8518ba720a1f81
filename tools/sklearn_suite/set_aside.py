"""The tests that are about one of scikit-learn's solvers, or the words of a message."""

SET_ASIDE = {
    # Internals.
    "test_check_input_false": "internals: its kernel refuses rows in C order",
    "test_check_solver_option": "internals: which penalties each solver lacks",
    "test_elasticnet_precompute_incorrect_gram": "internals: its use of a given Gram matrix",
    "test_overridden_gram_matrix": "internals: its use of a given Gram matrix",
    "test_lassoCV_does_not_set_precompute": "internals: how LassoCV calls Lasso",
    "test_enet_copy_X_False_check_input_False": "internals: it overwrites X",
    "test_enet_coordinate_descent_raises_convergence": "internals: one epoch is too few",
    "test_sparse_enet_coordinate_descent": "internals: two epochs are too few",
    "test_sparse_input_convergence_warning": "internals: one epoch is too few",
    "test_warm_start_convergence": "internals: it counts epochs",
    "test_warm_start_convergence_with_regularizer_decrement": "internals: it counts epochs",
    "test_lasso_alpha_warning": "internals: it warns that its descent is slow at alpha=0",
    # Wording. We raise or warn in the same cases.
    "test_enet_l1_ratio": "wording",
    "test_enet_nonfinite_params": "wording",
    "test_lassocv_alphas_validation": "wording",
    "test_l1_ratio_non_elasticnet": "wording",
    "test_lr_penalty_l1ratio_incompatible": "wording",
}
