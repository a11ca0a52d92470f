#include "bench/shipping/actors/fleet.h"

/* The days and capacities are those of the original application's first twenty. The names are not.
 */
const struct ship fleet[FLEET_MAX] = {
    {"Albatross", {"Shanghai", "Rotterdam"}, 24, 23964},
    {"Petrel", {"Singapore", "New York"}, 24, 23964},
    {"Fulmar", {"Busan", "Los Angeles"}, 15, 23964},
    {"Shearwater", {"Ningbo", "Hamburg"}, 26, 23964},
    {"Gannet", {"Santos", "Antwerp"}, 17, 23964},
    {"Cormorant", {"Mumbai", "Felixstowe"}, 18, 23964},
    {"Kittiwake", {"Hong Kong", "Oakland"}, 17, 23964},
    {"Puffin", {"Yokohama", "Vancouver"}, 12, 23820},
    {"Guillemot", {"Durban", "Colombo"}, 15, 23820},
    {"Razorbill", {"Callao", "Le Havre"}, 18, 23820},
    {"Skua", {"Qingdao", "Valencia"}, 23, 23820},
    {"Tern", {"Jebel Ali", "Bremerhaven"}, 18, 23820},
    {"Pelican", {"Kaohsiung", "Sydney"}, 15, 23756},
    {"Frigatebird", {"Shenzhen", "Savannah"}, 25, 23756},
    {"Osprey", {"Lagos", "Algeciras"}, 13, 23756},
    {"Curlew", {"Halifax", "Gothenburg"}, 12, 23756},
    {"Sandpiper", {"Auckland", "Jakarta"}, 12, 23756},
    {"Plover", {"Manila", "Genoa"}, 24, 23756},
    {"Avocet", {"Houston", "Lisbon"}, 15, 23656},
    {"Heron", {"Mombasa", "Piraeus"}, 15, 23656},
};
