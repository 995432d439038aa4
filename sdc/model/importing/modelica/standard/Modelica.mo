// Stands in for the Modelica Standard Library where that is not found, with its constants and elementary functions.
// The constants of nature are those of the SI of 2019 and of CODATA 2018, as in the library's version 4.
package Modelica
  package Constants
    final constant Real e = exp(1);
    final constant Real pi = acos(-1);
    final constant Real D2R = pi / 180;
    final constant Real R2D = 180 / pi;
    final constant Real gamma = 0.5772156649015329;

    // Each tool may choose these. They are the usual ones, and leave room for arithmetic.
    final constant Real eps = 1e-15;
    final constant Real small = 1e-60;
    final constant Real inf = 1e60;
    final constant Integer Integer_inf = 2147483647;

    final constant Real c = 299792458;
    final constant Real h = 6.62607015e-34;
    final constant Real k = 1.380649e-23;
    final constant Real q = 1.602176634e-19;
    final constant Real N_A = 6.02214076e23;
    final constant Real g_n = 9.80665;
    final constant Real T_zero = -273.15;
    final constant Real G = 6.6743e-11;
    final constant Real mu_0 = 1.25663706212e-6;
    final constant Real R = N_A * k;
    final constant Real F = N_A * q;
    final constant Real sigma = 2 * pi ^ 5 * k ^ 4 / (15 * c ^ 2 * h ^ 3);
    final constant Real epsilon_0 = 1 / (mu_0 * c ^ 2);
  end Constants;

  package Math
    function sin extends Elementary; external "builtin"; end sin;
    function cos extends Elementary; external "builtin"; end cos;
    function tan extends Elementary; external "builtin"; end tan;
    function asin extends Elementary; external "builtin"; end asin;
    function acos extends Elementary; external "builtin"; end acos;
    function atan extends Elementary; external "builtin"; end atan;
    function sinh extends Elementary; external "builtin"; end sinh;
    function cosh extends Elementary; external "builtin"; end cosh;
    function tanh extends Elementary; external "builtin"; end tanh;
    function exp extends Elementary; external "builtin"; end exp;
    function log extends Elementary; external "builtin"; end log;
    function log10 extends Elementary; external "builtin"; end log10;
    function atan2 input Real u1, u2; output Real y; external "builtin"; end atan2;
    function asinh extends Elementary; algorithm y := .log(u + sqrt(u ^ 2 + 1)); end asinh;
    function acosh extends Elementary; algorithm y := .log(u + sqrt(u ^ 2 - 1)); end acosh;
  protected
    partial function Elementary input Real u; output Real y; end Elementary;
  end Math;
end Modelica;
