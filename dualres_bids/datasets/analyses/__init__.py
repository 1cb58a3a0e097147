"""Reading what FEAT, SPM and AFNI have finished."""
