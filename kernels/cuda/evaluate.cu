// Transfer functions at many points, a thread for each.

struct alignas(16) Complex {
    double re, im;
};

// `form` holds P, Q and D of each numerator and denominator: the quadratic is P c^2 - Q s^2 + 2j D s c.
extern "C" __global__ void sections_response(const double* form, long long sections, const double* turns, Complex* h,
                                             long long n) {
    const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    const double t = turns[i] - rint(turns[i]), s = sinpi(t), c = sinpi(0.5 - fabs(t));
    Complex total = {1, 0};
    for (const double* f = form; f < form + 6 * sections; f += 6) {
        const Complex b = {f[0] * c * c - f[1] * s * s, 2 * f[2] * s * c};
        const Complex a = {f[3] * c * c - f[4] * s * s, 2 * f[5] * s * c};
        const double scale = 1 / (a.re * a.re + a.im * a.im);
        const Complex q = {(b.re * a.re + b.im * a.im) * scale, (b.im * a.re - b.re * a.im) * scale};
        total = {total.re * q.re - total.im * q.im, total.re * q.im + total.im * q.re};
    }
    h[i] = total;
}

extern "C" __global__ void horner(const Complex* coefficients, long long count, const Complex* points, Complex* h,
                                  long long n) {
    const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    const Complex w = points[i];
    Complex sum = {0, 0};
    for (long long k = count - 1; k >= 0; k--) {
        const Complex c = coefficients[k];
        sum = {sum.re * w.re - sum.im * w.im + c.re, sum.re * w.im + sum.im * w.re + c.im};
    }
    h[i] = sum;
}
