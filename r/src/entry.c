// R looks for this name, and the Rust half registers the routines.
void R_init_driftfield_extendr(void *library);

void R_init_driftfield(void *library) {
    R_init_driftfield_extendr(library);
}
