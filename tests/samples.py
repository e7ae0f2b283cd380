"""One small network in every format, and its P(Wet = no)."""

UAI = """BAYES
3
2 3 2
3
1 0
1 1
3 0 1 2

2
0.25 0.75
3
0.5 0.4 0.1
12
0.9 0.1 0.8 0.2 0.7 0.3 0.5 0.5 0.4 0.6 0.4 0.6
"""

BIF = """network lawn {
  property source = it's "made up; really" // not a comment;
}
variable Rain { type discrete [ 2 ] { none, >=7.5 }; }
variable Météo { /* three of them */
  type discrete [ 3 ] { "very dry", 12+, Asy/Patch };
  property position = (1, 2);
}
variable Wet { type discrete [ 2 ] { no, yes }; }
probability ( Rain ) { table 0.25, 0.75; }
probability ( Météo ) { table 0.5 0.4 0.1; } // no commas
probability ( Wet | Rain, Météo ) {
  (>=7.5, "very dry") 0.5, 0.5;
  default 0.4, 0.6;
  (none, Asy/Patch) 0.7, 0.3;
  (none, very dry) 0.9, 0.1;
  (none, 12+) 0.8, 0.2;
}
"""

NET = """% a lawn
net { node_size = (80 40); }
node Rain { label = "50% {sure}"; states = ("none" ">=7.5"); }
discrete node Météo { states = ("very dry" "12+" "Asy/Patch"); }
node Wet { states = ("no" "yes"); }
potential (Rain |) { data = (0.25 0.75); }
potential (Météo) { data = (0.5 0.4 0.1); }
potential (Wet | Rain Météo) {
  data = (((0.9 0.1) (0.8 0.2) (0.7 0.3))  % Rain=none; 3 rows
          ((0.5 0.5) (0.4 0.6) (0.4 0.6)));
}
"""

XMLBIF = """<?xml version="1.0"?>
<!DOCTYPE BIF [ <!ELEMENT BIF ( NETWORK )*> ]>
<BIF VERSION="0.3"><NETWORK><NAME>lawn</NAME>
<VARIABLE TYPE="nature"><NAME>Rain</NAME>
  <OUTCOME>none</OUTCOME><OUTCOME>&gt;=7.5</OUTCOME></VARIABLE>
<VARIABLE><NAME>Météo</NAME>
  <OUTCOME>very dry</OUTCOME><OUTCOME>12+</OUTCOME><OUTCOME>Asy/Patch</OUTCOME></VARIABLE>
<variable><name>Wet</name><outcome>no</outcome><outcome>yes</outcome></variable>
<DEFINITION><FOR>Rain</FOR><TABLE>0.25 0.75</TABLE></DEFINITION>
<DEFINITION><FOR>Météo</FOR><TABLE>0.5 0.4 0.1</TABLE></DEFINITION>
<DEFINITION><FOR>Wet</FOR><GIVEN>Rain</GIVEN><GIVEN>Météo</GIVEN>
  <TABLE>0.9 0.1 0.8 0.2 0.7 0.3 <!-- rain --> 0.5 0.5 0.4 0.6 0.4 0.6</TABLE></DEFINITION>
</NETWORK></BIF>
"""

OLD_XMLBIF = (
    XMLBIF.replace("xml version", "XML VERSION")
    .replace(' VERSION="0.3"', "")
    .replace("DEFINITION", "PROBABILITY")
    .replace("OUTCOME", "VALUE")
    .replace("0.1 0.8 0.2 0.7 0.3", "0.8 0.7 0.5 0.4 0.4")
    .replace("0.5 0.5 0.4 0.6 0.4 0.6", "0.1 0.2 0.3 0.5 0.6 0.6")
)

XDSL = """<?xml version="1.0"?>
<smile version="1.0" id="lawn"><nodes>
<cpt id="Rain"><state id="none" /><state id="&gt;=7.5" />
  <probabilities>0.25 0.75</probabilities></cpt>
<cpt id="Météo"><state id="very dry" /><state id="12+" /><state id="Asy/Patch" />
  <probabilities>0.5 0.4 0.1</probabilities></cpt>
<cpt id="Wet"><state id="no" /><state id="yes" /><parents>Rain Météo</parents>
  <probabilities>0.9 0.1 0.8 0.2 0.7 0.3 0.5 0.5 0.4 0.6 0.4 0.6</probabilities></cpt>
</nodes><extensions><genie><node id="Wet"><name>Lawn</name></node></genie></extensions></smile>
"""

DNE = r"""// ~->[DNET-1]->~
bnet lawn {
comment = "made up; {really} \
    and \"long\"";
visual V1 { nodefont = font {shape= "Arial"; size= 14;}; NodeSet Node {Color = 0xc0c0c0;}; };
define node Chance { kind = NATURE; discrete = TRUE; };
node Title { kind = CONSTANT; discrete = FALSE; evidence = #0; };
node Rain (Chance) { states = (none, ">=7.5"); parents = (); probs = (0.25, 0.75); };
node Météo { states = ("very dry", 12+, Asy/Patch); probs = (0.5, 0.4, 0.1); numcases = 1; };
node Wet {
    states = (no, yes); inputs = (, sky); parents = (Rain, Météo);
    probs = // no  yes
        (((0.9, 0.1), (0.8, 0.2), (0.7, 0.3)),  // none
         ((0.5, 0.5), (0.4, 0.6), (0.4, 0.6))); // more ;
    visual V1 { link 1 { path = ((472, 91), (435, 120)); }; };
    };
ElimOrder = (Rain, Météo, Wet);
};
"""

FG = """# a lawn
3
1
0
2
2
0 0.25
1 0.75

1
4
3
3 2 0.1 0 0.5 1 0.4
3
9 4 0
2 3 2
12
0 0.9 1 0.1 2 0.8 3 0.2 4 0.7 5 0.3 6 0.5 7 0.5 8 0.4 9 0.6 10 0.4 11 0.6
"""

FORMATS = {
    "uai": UAI,
    "bif": BIF,
    "nested bif": BIF.replace("}\nvariable Rain", "variable Rain") + "}",
    "net": NET,
    "net class": NET.replace("net { node_size = (80 40); }", "class Lawn { inputs = ();") + "}",
    "xmlbif": XMLBIF,
    "old xmlbif": OLD_XMLBIF,
    "one dash": XMLBIF.replace("<!-- rain -->", "<!- rain ->").replace("<NETW", "<!-- a -><NETW"),
    "xdsl": XDSL,
    "dne": DNE,
    "fg": FG,
}
DRY = 0.25 * (0.5 * 0.9 + 0.4 * 0.8 + 0.1 * 0.7) + 0.75 * (0.5 * 0.5 + 0.5 * 0.4)

NOISY_MAX = """<smile><nodes>
<cpt id="A"><state id="x"/><state id="y"/><state id="z"/>
<probabilities>.2 .3 .5</probabilities></cpt>
<cpt id="B"><state id="on"/><state id="off"/><probabilities>.4 .6</probabilities></cpt>
<noisymax id="C"><state id="high"/><state id="low"/><state id="none"/><parents>A B</parents>
<strengths>2 0 1 0 1</strengths>
<parameters>.5 .25 .25  .1 .2 .7  0 0 1  .3 .7 0  0 0 1  0 .1 .9</parameters></noisymax>
</nodes></smile>"""
